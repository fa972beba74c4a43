//! Checks of the committed trees, the live one and the snapshots', as a whole, beside normal use.

use bytes::Bytes;
use futures::future::BoxFuture;
use rustc_hash::FxHashSet;

use crate::array::PinnedCommit;
use crate::fs::engine::{Catalog, Fs};
use crate::fs::record::{Audit, EVERYTHING, FsError, Result, SNAPSHOTS_NAME, Superblock};
use crate::tree::{Tree, Visit};

const ATTEMPTS: usize = 5;

/// A tree of one commit.
pub(super) struct CommittedTree {
    pub tree: Tree,
    /// The keys below this have been given up.
    pub from: Bytes,
    /// Where its files show, if anywhere.
    pub path: Option<Vec<u8>>,
}

impl Fs {
    /// The live tree, the snapshots from the newest on, and the deleted ones.
    pub(super) async fn trees_of(&self, superblock: &Superblock) -> Result<Vec<CommittedTree>> {
        let catalog = Catalog::load(self.nodes(), superblock.catalog.clone()).await?;
        let live = CommittedTree {
            tree: superblock.tree.clone(),
            from: Bytes::new(),
            path: Some(Vec::new()),
        };
        let snapshots = catalog.kept.values().rev().chain(catalog.deleted.values());
        let snapshots = snapshots.map(|snapshot| CommittedTree {
            tree: snapshot.tree.clone(),
            from: snapshot.left_from.clone().unwrap_or_default(),
            path: snapshot
                .left_from
                .is_none()
                .then(|| [SNAPSHOTS_NAME, b"/", &snapshot.label.name, b"/"].concat()),
        });
        Ok([live].into_iter().chain(snapshots).collect())
    }

    /// Runs `check` on one commit: beside later ones, and again if they needed its space.
    pub(super) async fn on_one_commit<'a, T>(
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
        let (mut audit, trees) = (Audit::default(), self.trees_of(superblock).await?);
        for mut check in pinned.refcount_checks() {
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
                    Visit::Lost => lost_nodes += 1,
                }
                true
            };
            for CommittedTree { tree, from, .. } in &trees {
                self.nodes().walk(tree, &from[..]..EVERYTHING.end, &mut count).await?;
            }
            // Its entries are the pointers to the snapshots' roots, which have been counted.
            let nodes = |visit: Visit<'_>| matches!(visit, Visit::Entry(_)) || count(visit);
            self.nodes().walk(&superblock.catalog.tree, EVERYTHING, nodes).await?;
            audit = Audit {
                miscounted: audit.miscounted + pinned.miscounted(check).await?,
                lost_nodes,
            };
        }
        Ok(audit)
    }
}
