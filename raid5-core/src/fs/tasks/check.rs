//! Checks of the committed trees, the live one and the snapshots', as a whole, beside normal use.

use bytes::Bytes;
use futures::future::BoxFuture;
use rustc_hash::FxHashSet;

use crate::array::{PinnedCommit, RefcountCheck};
use crate::fs::engine::{Catalog, Fs};
use crate::fs::record::{Audit, EVERYTHING, FsError, Result, Snapshot, Superblock};
use crate::tree::{Tree, Visit};

const ATTEMPTS: usize = 5;

/// A tree of one commit.
pub(super) struct CommittedTree {
    pub tree: Tree,
    /// Where its files show.
    pub path: Vec<u8>,
}

impl Fs {
    /// The live tree, and the snapshots from the newest on.
    pub(super) async fn trees_of(&self, superblock: &Superblock) -> Result<Vec<CommittedTree>> {
        let catalog = Catalog::load(self.nodes(), superblock.catalog.clone()).await?;
        let live = CommittedTree { tree: superblock.tree.clone(), path: Vec::new() };
        let snapshots = catalog
            .kept
            .values()
            .rev()
            .map(|snapshot| CommittedTree { tree: snapshot.tree.clone(), path: snapshot.path() });
        Ok([live].into_iter().chain(snapshots).collect())
    }

    /// Runs `check` on one commit: beside later ones, and again if they needed its space.
    pub(in crate::fs) async fn on_one_commit<'a, T>(
        &'a self,
        check: impl for<'h> Fn(&'h PinnedCommit<'a>, &'h Superblock) -> BoxFuture<'h, Result<T>>,
    ) -> Result<T> {
        let _turn = self.check_turn().await;
        for _ in 0..ATTEMPTS {
            let pinned = self.array().pin_commit().await;
            let result = check(&pinned, &Superblock::decode(&pinned.trees)?).await;
            if pinned.is_intact() {
                return result;
            }
        }
        Err(FsError::Busy)
    }

    /// Counts the pointers to every block, and compares that with the space map.
    pub async fn audit(&self) -> Result<Audit> {
        self.on_one_commit(|pinned, superblock| Box::pin(self.audit_commit(pinned, superblock)))
            .await
    }

    async fn audit_commit(
        &self,
        pinned: &PinnedCommit<'_>,
        superblock: &Superblock,
    ) -> Result<Audit> {
        let mut audit = Audit::default();
        for mut check in pinned.refcount_checks() {
            audit.lost_nodes = self.count_owners(superblock, &mut check).await?;
            match pinned.miscounted(check).await {
                // A map that is lost is wrong about at least one block.
                Err(error) if error.is_loss() => audit.miscounted += 1,
                miscounted => audit.miscounted += miscounted?,
            }
        }
        Ok(audit)
    }

    /// Makes the space maps what the trees say, and says whether they are. That takes every node, as a
    /// lost one may point anywhere. Must not be cancelled, unless the array stops.
    pub(super) async fn recount(&self) -> Result<bool> {
        for _ in 0..ATTEMPTS {
            match self
                .on_one_commit(|pinned, superblock| {
                    Box::pin(self.correct_commit(pinned, superblock))
                })
                .await?
            {
                Some(false) => {}
                were_right => return Ok(were_right.is_some()),
            }
        }
        Ok(false)
    }

    /// Says whether the maps were right, unless nodes are lost.
    async fn correct_commit(
        &self,
        pinned: &PinnedCommit<'_>,
        superblock: &Superblock,
    ) -> Result<Option<bool>> {
        let mut were_right = true;
        for mut check in pinned.refcount_checks() {
            if self.count_owners(superblock, &mut check).await? > 0 {
                return Ok(None);
            }
            self.array().require_running()?;
            were_right &= pinned.correct(check).await?;
        }
        Ok(Some(were_right))
    }

    /// Returns how many nodes could not be read.
    async fn count_owners(
        &self,
        superblock: &Superblock,
        check: &mut RefcountCheck,
    ) -> Result<u64> {
        let (mut entered, mut lost_nodes) = (FxHashSet::default(), 0);
        let mut count = |visit: Visit<'_>| {
            match visit {
                Visit::Node(extents) => {
                    extents.iter().for_each(|extent| check.count(*extent));
                    return entered.insert(extents[0].start);
                }
                Visit::Entry(entry) => {
                    entry.value.extents.into_iter().for_each(|extent| check.count(extent))
                }
                Visit::Lost(node) => {
                    self.note_lost(&node);
                    lost_nodes += 1;
                }
            }
            true
        };
        // The catalog's entries are the pointers to the snapshots' roots, which are counted with those.
        let (mut roots, mut unsound) = (vec![(superblock.tree.clone(), Bytes::new())], 0);
        let catalog = |visit: Visit<'_>| {
            let Visit::Entry(entry) = visit else { return count(visit) };
            match Snapshot::decode(&entry.value, &superblock.catalog) {
                Some(snapshot) => {
                    roots.push((snapshot.tree, snapshot.left_from.unwrap_or_default()))
                }
                None => unsound += 1,
            }
            true
        };
        self.nodes().walk(&superblock.catalog.tree, EVERYTHING, catalog).await?;
        // A deleted snapshot has given up what comes before a key, though only in nodes that are its alone.
        roots.sort_by_key(|(_, from)| !from.is_empty());
        for (tree, from) in &roots {
            self.nodes().walk(tree, &from[..]..EVERYTHING.end, &mut count).await?;
        }
        Ok(lost_nodes + unsound)
    }
}
