//! Reads the trees of snapshots beside commits, which may move their nodes or free them.

use std::ops::Range;
use std::sync::Arc;

use super::error::{BackupError, Result};
use crate::array::ArrayError;
use crate::fs::engine::Fs;
use crate::fs::record::{Key, Snapshot, keys};
use crate::tree::{Difference, Tree, Value};

const DIFFERENCES_PER_STEP: usize = 1024;

/// Two snapshots by their serial numbers. `None` stands for an empty tree.
pub type Pair = (Option<u64>, u64);

/// Goes through the differences of two snapshots, in the order of their keys.
pub struct Differences {
    pair: Pair,
    left: Range<Key>,
    found: std::vec::IntoIter<Difference>,
    has_equal: bool,
}

impl Differences {
    pub fn new(pair: Pair, keys: Range<Key>) -> Differences {
        Differences { pair, left: keys, found: Default::default(), has_equal: false }
    }

    /// Also gives the entries of the newer snapshot that are the same in both.
    pub fn with_equal(self) -> Differences {
        Differences { has_equal: true, ..self }
    }

    pub fn all(pair: Pair) -> Differences {
        Differences::new(pair, keys::EVERYTHING.start.to_vec()..keys::EVERYTHING.end.to_vec())
    }

    pub async fn next(&mut self, fs: &Fs) -> Result<Option<Difference>> {
        if self.found.len() == 0 && !self.left.is_empty() {
            let mut found = fs.differences(self.pair, &self.left, DIFFERENCES_PER_STEP).await?;
            if self.has_equal {
                let all =
                    fs.differences((None, self.pair.1), &self.left, DIFFERENCES_PER_STEP).await?;
                found.extend(all.into_iter().map(|it| Difference { old: it.new.clone(), ..it }));
                found.sort_by(|one, other| one.key.cmp(&other.key));
                found.dedup_by(|one, other| one.key == other.key);
                found.truncate(DIFFERENCES_PER_STEP);
            }
            let last = found.get(DIFFERENCES_PER_STEP - 1);
            self.left.start =
                last.map_or_else(|| self.left.end.clone(), |last| keys::after(&last.key));
            self.found = found.into_iter();
            tokio::task::yield_now().await;
        }
        Ok(self.found.next())
    }
}

impl Fs {
    pub(super) fn kept(&self, serial: u64) -> Result<Arc<Snapshot>> {
        self.catalog().kept.get(&serial).cloned().ok_or(BackupError::Withdrawn)
    }

    fn trees_now(&self, (old, new): Pair) -> Result<(Tree, Tree)> {
        let tree = |serial| self.kept(serial).map(|snapshot| snapshot.tree.clone());
        Ok((old.map(tree).transpose()?.unwrap_or_default(), tree(new)?))
    }

    /// What seems lost is really lost only if the snapshots still have the trees that were read.
    async fn read_trees<T, Read: Future<Output = std::result::Result<T, ArrayError>>>(
        &self,
        pair: Pair,
        read: impl Fn((Tree, Tree)) -> Read,
    ) -> Result<T> {
        loop {
            let trees = self.trees_now(pair)?;
            match self.array().with_io_timeout(read(trees.clone())).await? {
                Err(error) if error.is_loss() && self.trees_now(pair)? != trees => {}
                read => return Ok(read?),
            }
        }
    }

    pub(super) async fn differences(
        &self,
        pair: Pair,
        keys: &Range<Key>,
        limit: usize,
    ) -> Result<Vec<Difference>> {
        let read = |(old, new)| async move {
            self.nodes().diff((&old, &new), keys::borrowed(keys), limit).await
        };
        self.read_trees(pair, read).await
    }

    pub(super) async fn entry_in(&self, serial: u64, key: &[u8]) -> Result<Option<Value>> {
        self.read_trees(
            (None, serial),
            |(_, tree)| async move { self.nodes().get(&tree, key).await },
        )
        .await
    }
}
