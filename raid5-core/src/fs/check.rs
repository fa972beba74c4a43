//! Checks of the committed tree as a whole, beside normal use.

use std::collections::{BTreeMap, BTreeSet};

use futures::future::BoxFuture;
use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};

use super::directory::Link;
use super::keys::{self, Table};
use super::op::decode;
use super::{Fs, FsError, InodeId, Result, Superblock};
use crate::array::{ArrayError, Extent, Hold, LostStripes};
use crate::tree::{Entry, Tree, Visit};

/// The most files that are named one by one.
const MAX_FILES: usize = 10_000;
/// Deeper paths are given from as far up as this reaches.
const MAX_DEPTH: usize = 256;
const ATTEMPTS: usize = 5;
const EVERYTHING: std::ops::Range<&[u8]> = &[]..&[u8::MAX];

/// How the tree compares with the space map.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Audit {
    /// Blocks whose count of owners is wrong.
    pub miscounted: u64,
    pub lost_nodes: u64,
}

/// What is beyond saving.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Casualties {
    /// Files with a block that cannot be read, by their paths from the root.
    pub files: Vec<Vec<u8>>,
    /// There are more such files than are named.
    pub more_files: bool,
    /// Nodes of the tree that cannot be read. Each held the names or attributes of some files.
    pub lost_nodes: u64,
}

impl Fs {
    /// Runs `check` on one commit: beside later ones, and again if they needed its space.
    async fn on_one_commit<'a, T>(
        &'a self,
        check: impl for<'h> Fn(&'h Hold<'a>, &'h Tree) -> BoxFuture<'h, Result<T>>,
    ) -> Result<T> {
        for _ in 0..ATTEMPTS {
            let hold = self.array.hold().await;
            let result = check(&hold, &Superblock::decode(&hold.trees)?.tree).await;
            if hold.is_intact() {
                return result;
            }
        }
        Err(FsError::Busy)
    }

    /// Counts the pointers to every block, and compares that with the space map.
    pub async fn audit(&self) -> Result<Audit> {
        self.on_one_commit(|hold, tree| Box::pin(self.audit_commit(hold, tree))).await
    }

    async fn audit_commit(&self, hold: &Hold<'_>, tree: &Tree) -> Result<Audit> {
        let mut audit = Audit::default();
        for mut census in hold.censuses() {
            let (mut entered, mut lost_nodes) = (FxHashSet::default(), 0);
            let visit = |visit: Visit<'_>| {
                match visit {
                    Visit::Node(extents) => {
                        extents.iter().for_each(|extent| census.count(*extent));
                        return entered.insert(extents[0].start);
                    }
                    Visit::Entry(entry) => {
                        entry.value.extents.into_iter().for_each(|extent| census.count(extent))
                    }
                    Visit::Lost => lost_nodes += 1,
                }
                true
            };
            self.nodes.walk(tree, EVERYTHING, visit).await?;
            audit =
                Audit { miscounted: audit.miscounted + hold.miscounted(census).await?, lost_nodes };
        }
        Ok(audit)
    }

    /// Finds out what the loss of some stripes has cost.
    pub async fn casualties(&self, lost: &LostStripes) -> Result<Casualties> {
        if lost.count == 0 {
            return Ok(Casualties::default());
        }
        self.on_one_commit(|_, tree| Box::pin(self.casualties_in(tree, lost))).await
    }

    async fn casualties_in(&self, tree: &Tree, lost: &LostStripes) -> Result<Casualties> {
        let (mut suspects, mut casualties) =
            (Vec::<(InodeId, Extent)>::new(), Casualties::default());
        let visit = |visit: Visit<'_>| {
            match visit {
                Visit::Entry(Entry { key, value }) => {
                    let touched = value.extents.into_iter().filter(|extent| lost.touch(*extent));
                    suspects.extend(touched.map(|extent| (keys::inode(&key), extent)));
                }
                Visit::Lost => casualties.lost_nodes += 1,
                Visit::Node(_) => {}
            }
            true
        };
        self.nodes.walk(tree, EVERYTHING, visit).await?;
        // The sound blocks of a lost stripe can still be read.
        let mut files = BTreeSet::new();
        for (file, extent) in suspects {
            if !files.contains(&file)
                && matches!(self.array.read(&[extent]).await, Err(ArrayError::Lost(..)))
            {
                casualties.more_files = files.len() == MAX_FILES;
                if casualties.more_files {
                    break;
                }
                files.insert(file);
            }
        }
        casualties.files = self.paths(tree, files).await?;
        Ok(casualties)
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
                    && let Ok(Link { inode, .. }) = decode(&value.bytes)
                    && sought.remove(&inode)
                {
                    names.insert(inode, (keys::inode(&key), keys::rest(&key).to_vec()));
                    parents.insert(keys::inode(&key));
                }
                true
            };
            self.nodes.walk(tree, keys::borrowed(&range), visit).await?;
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
