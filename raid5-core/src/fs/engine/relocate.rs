//! Has a commit write chosen nodes or blocks again, in the live tree, the snapshots and the catalog.

use std::sync::Arc;

use bytes::Bytes;
use rustc_hash::FxHashMap;
use tokio::time::Instant;

use super::Fs;
use super::amputate::Operating;
use super::catalog::{Catalog, Edits, move_pointer};
use crate::array::Txn;
use crate::format::Extent;
use crate::fs::record::{Chunk, FsError, Result, Snapshot, Superblock, Table, require};
use crate::tree::{Entry, NodeRef, Tree};

impl Fs {
    /// The catalog's, the live one, and those of the snapshots that are kept, as last committed.
    pub(in crate::fs) fn trees(&self) -> Vec<Tree> {
        let state = self.state.lock();
        let snapshots = state.catalog.kept.values().map(|snapshot| &snapshot.tree);
        [&state.catalog.head.tree, &state.tree].into_iter().chain(snapshots).cloned().collect()
    }

    /// Says whether any of the nodes could be read. They stay where they are if there is no room.
    pub(in crate::fs) async fn relocate(&self, nodes: Vec<NodeRef>) -> Result<bool> {
        if !self.nodes.prepare_relocation(&self.trees(), &nodes).await {
            return Ok(false);
        }
        let number = self.state.update(|state| {
            require(!state.closing, FsError::ReadOnly)?;
            state.commits.last_failure.clone().map_or(Ok(()), Err)?;
            state.relocations.extend(nodes);
            state.commits.dirty_since.get_or_insert_with(Instant::now);
            Ok::<_, FsError>(state.active_number())
        })?;
        self.await_commits(number).await.map(|()| true)
    }

    pub(super) async fn write_relocations(
        &self,
        txn: &mut Txn<'_>,
        catalog: &Catalog,
        (nodes, edit): (&[NodeRef], &(dyn Fn(Entry) -> Entry + Sync)),
        next: &mut Superblock,
    ) -> Result<Arc<Catalog>> {
        let own = std::slice::from_ref(&next.catalog.tree);
        next.catalog.tree = self.nodes.relocate(txn, own, nodes, &|entry| entry).await?.remove(0);
        let snapshots = catalog.kept.values().map(|snapshot| &snapshot.tree);
        let old = Vec::from_iter([&next.tree].into_iter().chain(snapshots).cloned());
        let mut new = self.nodes.relocate(txn, &old, nodes, edit).await?;
        next.tree = new.remove(0);
        let mut edits = Edits::new();
        for (snapshot, tree) in catalog.kept.values().zip(new).filter(|(old, new)| old.tree != *new)
        {
            // The pointer is the entry's, and moves with that.
            move_pointer(txn, &tree, &snapshot.tree).await?;
            edits.insert(snapshot.label.serial, Some(Snapshot { tree, ..(**snapshot).clone() }));
        }
        Ok(Arc::new(self.edit_catalog(txn, catalog, (edits, &[]), next).await?))
    }
}

impl Operating<'_> {
    /// Gives `blocks` new places, and has `leaves` point there. No pointer to the old places is waiting in a batch
    /// or in the journal, as everything is committed. Must not be cancelled, unless the array stops.
    pub async fn move_blocks(
        self,
        mut blocks: Vec<(Extent, Bytes)>,
        leaves: &[NodeRef],
    ) -> Result<()> {
        let (fs, catalog) = (self.fs, self.fs.catalog());
        let mut next = {
            let state = fs.state.lock();
            require(
                state.frozen.is_none() && state.active.is_empty() && !state.closing,
                FsError::Busy,
            )?;
            state.superblock()
        };
        let mut txn = fs.begin().await?;
        blocks.truncate(txn.spare() as usize / 2);
        require(!blocks.is_empty(), FsError::NoSpace)?;
        txn.hold_back(blocks.len() as u64);
        let (old, contents): (Vec<_>, Vec<_>) = blocks.into_iter().unzip();
        let new = txn.write(&contents).await?.into_iter().flat_map(Extent::blocks);
        let places = FxHashMap::from_iter(old.into_iter().zip(new));
        let edit = |entry: Entry| match Chunk::decode(Some(entry.value.clone())) {
            Ok(chunk) if Table::of_key(&entry.key) == Some(Table::Chunk) => {
                Entry { value: chunk.moved(|block| *places.get(&block).unwrap_or(&block)), ..entry }
            }
            _ => entry,
        };
        let commit = async {
            let catalog =
                fs.write_relocations(&mut txn, &catalog, (leaves, &edit), &mut next).await?;
            txn.commit(fs.encode_superblock(&next)?).await?;
            Ok::<_, FsError>(catalog)
        };
        let catalog = commit.await.inspect_err(|_| fs.nodes.keep_superseded())?;
        fs.state.update(|state| {
            (state.tree, state.catalog) = (next.tree, catalog);
            state.commits.done += 1;
        });
        fs.nodes.forget_superseded();
        Ok(())
    }
}
