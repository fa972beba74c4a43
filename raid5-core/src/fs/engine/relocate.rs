//! Has a commit write chosen nodes again, in the live tree, the snapshots and the catalog.

use std::sync::Arc;

use tokio::time::Instant;

use super::Fs;
use super::catalog::{Catalog, Edits, move_pointer};
use crate::array::Txn;
use crate::fs::record::{FsError, Result, Snapshot, Superblock, require};
use crate::tree::{NodeRef, Tree};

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
        nodes: &[NodeRef],
        next: &mut Superblock,
    ) -> Result<Arc<Catalog>> {
        let own = std::slice::from_ref(&next.catalog.tree);
        next.catalog.tree = self.nodes.relocate(txn, own, nodes).await?.remove(0);
        let snapshots = catalog.kept.values().map(|snapshot| &snapshot.tree);
        let old = Vec::from_iter([&next.tree].into_iter().chain(snapshots).cloned());
        let mut new = self.nodes.relocate(txn, &old, nodes).await?;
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
