//! Commits trees without their lost nodes.
//!
//! One commit takes the changes that are stuck behind those nodes, the cuts, and all that makes the trees
//! consistent again, and it ends the journal. So no crash shows a tree that is only cut.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::MutexGuard;

use super::batch::Batch;
use super::catalog::{Catalog, Edits, move_pointer};
use super::early::SentPages;
use super::{Fs, Orphans};
use crate::fs::record::{
    Accounting, Counters, FsError, Key, KeyChange, Lineage, Mending, Result, Snapshot, SnapshotId,
    require,
};
use crate::tree::{LostNode, Tree};

/// What is done to one tree.
#[derive(Default)]
pub struct Cut {
    pub lost: Vec<LostNode>,
    pub mending: Mending,
}

/// No change is accepted or committed while this lives.
pub struct Operating<'a> {
    pub(super) fs: &'a Fs,
    _pause: Pause<'a>,
    _turns: [MutexGuard<'a, ()>; 2],
}

struct Pause<'a>(&'a Fs);

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.0.state.update(|state| state.is_paused = false);
    }
}

impl Fs {
    /// The live tree as last committed, with the changes that are not, and the counters after those.
    pub(in crate::fs) fn uncommitted(&self) -> (Tree, BTreeMap<Key, KeyChange>, Counters) {
        let (state, mut all) = (self.state.lock(), Batch::default());
        for (key, change) in
            state.frozen.iter().flat_map(|it| &it.changes).chain(&state.active.changes)
        {
            all.record(key.clone(), change.clone());
        }
        (state.tree.clone(), all.changes, state.counters)
    }

    /// Shows these changes from now on. In a salvage they stay in memory.
    pub(in crate::fs) fn overlay(&self, mending: Mending) {
        let mut state = self.state.lock();
        mending.changes.into_iter().for_each(|(key, change)| state.record(key, change));
        state.counters = mending.counters;
    }

    /// Stops changes, and commits those that can be.
    pub(in crate::fs) async fn begin_operating(&self) -> Result<Operating<'_>> {
        require(!std::mem::replace(&mut self.state.lock().is_paused, true), FsError::Busy)?;
        let _pause = Pause(self);
        self.commit().await.or_else(|error| require(error.is_loss(), error))?;
        let _turns = [self.logging.lock().await, self.committing.lock().await];
        Ok(Operating { fs: self, _pause, _turns })
    }
}

impl Operating<'_> {
    /// `catalog` has every snapshot that is to stay. Must not be cancelled, unless the array stops.
    pub async fn commit(
        self,
        live: Cut,
        snapshots: BTreeMap<u64, Cut>,
        (catalog, lost_of_catalog): (Catalog, Vec<LostNode>),
    ) -> Result<()> {
        let (fs, mut next) = (self.fs, self.fs.state.lock().superblock());
        let mut batch = Batch { changes: fs.uncommitted().1, ..Batch::default() };
        live.mending.changes.into_iter().for_each(|(key, change)| batch.record(key, change));
        let mut txn = fs.begin().await?;
        next.tree = fs
            .write_changes(
                &mut txn,
                (&batch.changes, SentPages::default()),
                (&next.tree, &live.lost),
            )
            .await?;
        next.counters = live.mending.counters;
        // An entry of a lost node that memory still has is stored again.
        let was_lost = |(serial, _): &(&u64, _)| {
            lost_of_catalog.iter().any(|lost| lost.held(&serial.to_be_bytes()))
        };
        let restored = catalog.kept.iter().chain(&catalog.deleted).filter(was_lost);
        let mut edits =
            Edits::from_iter(restored.map(|(serial, it)| (*serial, Some((**it).clone()))));
        let mut moved = Vec::new();
        for (serial, Cut { lost, mending }) in snapshots {
            let old = &catalog.kept[&serial];
            let tree = fs
                .write_changes(
                    &mut txn,
                    (&mending.changes, SentPages::default()),
                    (&old.tree, &lost),
                )
                .await?;

            moved.push((tree.clone(), &old.tree));
            // It is no longer what other volumes have under its identity.
            let lineage = Lineage { id: Some(SnapshotId::of(&tree)), ..old.lineage.clone() };
            edits.insert(
                serial,
                Some(Snapshot { tree, counters: mending.counters, lineage, ..(**old).clone() }),
            );
        }
        // Each pointer is its entry's, and moves with that.
        for (new, old) in moved {
            move_pointer(&mut txn, &new, old).await?;
        }
        let mut catalog =
            fs.edit_catalog(&mut txn, &catalog, (edits, &lost_of_catalog), &mut next).await?;
        catalog.is_damaged &= lost_of_catalog.is_empty();
        fs.array.ask_for_recount();
        // No operation has charged these changes to the quotas.
        if let Some(accounting) = fs.state.lock().accounting() {
            next.own_keys.0.insert(
                Accounting::key(),
                postcard::to_stdvec(&accounting.next_round(accounting.inode_base))?.into(),
            );
        }
        txn.commit_with_journal(fs.encode_superblock(&next)?).await?;
        let first = fs.state.update(|state| {
            state.commits.done = state.active_number();
            (state.frozen, state.active) = (None, Batch::default());
            (state.commits.dirty_since, state.commits.last_failure) = (None, None);
            state.journaling.all_committed();
            (state.tree, state.counters, state.catalog) =
                (next.tree, next.counters, Arc::new(catalog));
            (state.orphans, state.own_keys) = (Orphans::Unsought, next.own_keys);
            for id in live.mending.dropped {
                state
                    .held
                    .entry(state.catalog.live().outer(id))
                    .and_modify(|held| held.unlinked = true);
            }
            state.active_number()
        });
        fs.nodes.forget_superseded();
        Ok(fs.array.start_journal(first).await?)
    }
}
