//! Checks of the committed trees, the live one and the snapshots', as a whole, beside normal use.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use futures::future::BoxFuture;
use rustc_hash::FxHashSet;

use crate::array::{ArrayError, PinnedCommit};
use crate::format::{Extent, VirtualBlock};
use crate::fs::engine::{Catalog, Fs};
use crate::fs::record::{
    Audit, DamagedFiles, EVERYTHING, FsError, InodeId, NameEntry, Result, SNAPSHOTS_NAME,
    Superblock, Table, decode, keys,
};
use crate::maintenance::LostStripes;
use crate::tree::{Entry, Tree, Visit};

/// The most files that are named one by one.
const MAX_FILES: usize = 10_000;
/// Deeper paths are given from as far up as this reaches.
const MAX_DEPTH: usize = 256;
const ATTEMPTS: usize = 5;

/// A tree of one commit.
struct CommittedTree {
    tree: Tree,
    /// The keys below this have been given up.
    from: Bytes,
    /// Where its files show, if anywhere.
    path: Option<Vec<u8>>,
}

impl Fs {
    /// The live tree, the snapshots from the newest on, and the deleted ones.
    async fn trees_of(&self, superblock: &Superblock) -> Result<Vec<CommittedTree>> {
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
    async fn on_one_commit<'a, T>(
        &'a self,
        check: impl for<'h> Fn(&'h PinnedCommit<'a>, &'h Superblock) -> BoxFuture<'h, Result<T>>,
    ) -> Result<T> {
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

    /// Finds out what the loss of some stripes has cost.
    pub async fn damaged_files(&self, lost: &LostStripes) -> Result<DamagedFiles> {
        if lost.count == 0 {
            return Ok(DamagedFiles::default());
        }
        self.on_one_commit(|_, superblock| Box::pin(self.damaged_files_in(superblock, lost))).await
    }

    /// A file that several trees share unchanged is named once, in the newest of them.
    async fn damaged_files_in(
        &self,
        superblock: &Superblock,
        lost: &LostStripes,
    ) -> Result<DamagedFiles> {
        let (mut damaged_files, mut entered) = (DamagedFiles::default(), FxHashSet::default());
        for CommittedTree { tree, path, .. } in self.trees_of(superblock).await? {
            let Some(top) = path.filter(|_| !damaged_files.more_files) else { break };
            let files = self.lost_files(&tree, lost, &mut entered, &mut damaged_files).await?;
            let paths = self.paths(&tree, files).await?;
            damaged_files.files.extend(paths.into_iter().map(|path| [&top[..], &path].concat()));
        }
        Ok(damaged_files)
    }

    async fn lost_files(
        &self,
        tree: &Tree,
        lost: &LostStripes,
        entered: &mut FxHashSet<VirtualBlock>,
        damaged_files: &mut DamagedFiles,
    ) -> Result<BTreeSet<InodeId>> {
        let mut suspects = Vec::<(InodeId, Extent)>::new();
        let visit = |visit: Visit<'_>| {
            match visit {
                Visit::Entry(Entry { key, value }) => {
                    let touched = value.extents.into_iter().filter(|extent| lost.touch(*extent));
                    suspects.extend(touched.map(|extent| (keys::inode(&key), extent)));
                }
                Visit::Lost => damaged_files.lost_nodes += 1,
                Visit::Node(extents) => return entered.insert(extents[0].start),
            }
            true
        };
        self.nodes().walk(tree, EVERYTHING, visit).await?;
        // The sound blocks of a lost stripe can still be read.
        let mut files = BTreeSet::new();
        for (file, extent) in suspects {
            if !files.contains(&file)
                && matches!(self.array().read(&[extent]).await, Err(ArrayError::Lost(..)))
            {
                damaged_files.more_files = damaged_files.files.len() + files.len() == MAX_FILES;
                if damaged_files.more_files {
                    break;
                }
                files.insert(file);
            }
        }
        Ok(files)
    }

    /// One path for each file. Nothing points from a file to its name, so this searches them all,
    /// once for each level of directories.
    async fn paths(&self, tree: &Tree, files: BTreeSet<InodeId>) -> Result<Vec<Vec<u8>>> {
        let (mut names, mut sought) =
            (BTreeMap::<InodeId, (InodeId, Vec<u8>)>::new(), files.clone());
        let range = Table::Name.whole();
        for _ in 0..MAX_DEPTH {
            sought.retain(|id| *id != InodeId::ROOT && !names.contains_key(id));
            if sought.is_empty() {
                break;
            }
            let mut parents = BTreeSet::new();
            let visit = |visit: Visit<'_>| {
                if let Visit::Entry(Entry { key, value }) = visit
                    && let Ok(NameEntry { inode, .. }) = decode(&value.bytes)
                    && sought.remove(&inode)
                {
                    names.insert(inode, (keys::inode(&key), keys::rest(&key).to_vec()));
                    parents.insert(keys::inode(&key));
                }
                true
            };
            self.nodes().walk(tree, keys::borrowed(&range), visit).await?;
            sought = parents;
        }
        let path = |mut id: InodeId| {
            let mut parts = Vec::new();
            while let Some((parent, name)) = names.get(&id).filter(|_| parts.len() < MAX_DEPTH) {
                parts.push(name.clone());
                id = *parent;
            }
            parts.extend((id != InodeId::ROOT).then(|| format!("(inode {id})").into_bytes()));
            parts.reverse();
            parts.join(&b'/')
        };
        Ok(files.into_iter().map(path).collect())
    }
}
