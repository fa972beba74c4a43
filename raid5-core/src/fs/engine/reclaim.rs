//! Frees inodes that have no name and that the caller has forgotten, and finishes truncations.
//!
//! Both kinds are listed in the tree until they are done, so a crash leaks nothing.

use std::sync::Arc;

use futures::future::BoxFuture;

use super::op::{Op, Step};
use super::{Fs, FsState, Held, Orphans};
use crate::array::ArrayError;
use crate::fs::record::{Attr, FsError, InodeId, Result, Table, keys};

const KEYS_PER_STEP: usize = 256;

impl Op<'_> {
    pub fn orphan(&mut self, id: InodeId) {
        self.put(Table::Orphan.key(id, &[]), &());
        self.effects.unlinked = Some(id);
    }

    /// Does a bounded part of what is due for an inode. Returns true once nothing is left.
    fn reclaim_step(&mut self, id: InodeId) -> Step<bool> {
        let Some(mut inode) = self.find_inode(id)? else { return Ok(true) };
        let dead = inode.is_nameless() && !self.state.held.contains_key(&self.view.outer(id));
        if !dead && !inode.trimming {
            return Ok(true);
        }
        self.shrink(&inode);
        if inode.blocks > 0 || inode.trimming {
            inode.size = if dead { 0 } else { inode.size };
            self.trim(id, &mut inode)?;
            if !dead || inode.trimming {
                self.save(id, &inode);
                return Ok(false);
            }
        }
        let attributes = if inode.xattr_names > 0 {
            self.scan(&Table::Xattr.of(id), KEYS_PER_STEP)?
        } else {
            Vec::new()
        };
        let finished = attributes.len() < KEYS_PER_STEP;
        attributes.into_iter().for_each(|(key, _)| self.delete(key));
        if !finished {
            self.save(id, &inode);
            return Ok(false);
        }
        if inode.inline && inode.size > 0 {
            self.body(id, &inode)?;
            self.delete(Table::Body.key(id, &[]));
        }
        self.delete(Table::Inode.key(id, &[]));
        self.delete(Table::Orphan.key(id, &[]));
        self.effects.counters.inodes = self.effects.counters.inodes.saturating_sub(1);
        Ok(true)
    }
}

impl Fs {
    /// Takes back `lookups` of the times that an inode was handed out.
    pub fn forget(&self, id: InodeId, lookups: u64) {
        self.let_go(id, |held| held.lookups = held.lookups.saturating_sub(lookups));
    }

    /// Keeps an inode, with or without a name, until [`Fs::unpin`].
    pub async fn pin(&self, id: InodeId) -> Result<Attr> {
        self.run(|op| {
            let inner = op.open(id)?;
            let inode = op.inode(inner)?;
            op.effects.pinned = Some((id, inode.is_nameless()));
            Ok(op.attr(inner, &inode))
        })
        .await
    }

    /// Like [`Fs::pin`], without waiting. Says whether the inode is held, and so could be pinned.
    pub(crate) fn pin_if_held(&self, id: InodeId) -> bool {
        self.state.lock().held.get_mut(&id).map(|held| held.opens += 1).is_some()
    }

    pub(crate) fn unpin(&self, id: InodeId) {
        self.let_go(id, |held| held.opens = held.opens.saturating_sub(1));
    }

    fn let_go(&self, id: InodeId, lessen: impl FnOnce(&mut Held)) {
        let mut state = self.state.lock();
        let spares = state.orphans == Orphans::Spared;
        let Some(held) = state.held.get_mut(&id) else { return };
        lessen(held);
        if (held.lookups, held.opens) == (0, 0)
            && state
                .held
                .remove(&id)
                .is_some_and(|held| held.unlinked && !(spares && held.was_orphan))
            && let Some(id) = state.catalog.live().inner(id)
        {
            state.reclaim_queue.insert(id);
            self.state.notify();
        }
    }

    /// Starts to free the files that have no name, unless that has been started.
    pub(crate) fn start_reclaiming(self: &Arc<Self>) {
        if !std::mem::replace(&mut self.state.lock().has_reclaimer, true) {
            self.array.spawn(self.clone().reclaim_for_ever());
        }
    }

    /// Leaves alone what the last mount has left without a name. It comes before the reclaiming starts.
    pub(crate) fn spare_orphans(&self) {
        let mut state = self.state.lock();
        if state.orphans == Orphans::Unsought && !state.has_reclaimer {
            state.orphans = Orphans::Spared;
        }
    }

    /// Says whether they were spared.
    pub(crate) fn stop_sparing_orphans(&self) -> bool {
        let mut state = self.state.lock();
        let were_spared = state.orphans == Orphans::Spared;
        if were_spared {
            state.orphans = Orphans::Unsought;
            self.state.notify();
        }
        were_spared
    }

    /// The inodes that have been handed out and not forgotten.
    pub fn held(&self) -> Vec<InodeId> {
        self.state.lock().held.keys().copied().collect()
    }

    pub(in crate::fs) fn reclaim(&self, id: InodeId) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            while !self.run_unaided(|op| op.reclaim_step(id)).await? {
                tokio::task::coop::consume_budget().await;
            }
            Ok(())
        })
    }

    async fn seek_orphans(&self) {
        self.state.lock().orphans = Orphans::BeingSought;
        let mut range = Table::Orphan.whole();
        loop {
            let orphans = self
                .persist(|| self.run(|op| op.scan(&range, KEYS_PER_STEP)))
                .await
                .unwrap_or_default();
            let Some((last, _)) = orphans.last() else { break };
            range.start = [&last[..], &[0]].concat();
            for (key, _) in &orphans {
                self.persist(|| self.reclaim(keys::inode(key))).await;
            }
        }
        self.state.update(|state| {
            if state.orphans == Orphans::BeingSought {
                state.orphans = Orphans::Reclaimed;
            }
        });
    }

    async fn reclaim_for_ever(self: Arc<Self>) {
        loop {
            let next = |state: &mut FsState| match state.orphans {
                Orphans::Unsought => Some(None),
                _ => state.reclaim_queue.pop_first().inspect(|_| state.is_freeing = true).map(Some),
            };
            let Some(id) = self.state.wait_until(next).await else {
                self.seek_orphans().await;
                continue;
            };
            self.persist(|| self.reclaim(id)).await;
            let mut state = self.state.lock();
            state.is_freeing = false;
            if state.reclaim_queue.is_empty() {
                self.state.notify();
            }
        }
    }

    /// Outlasts absent servers. What fails for another reason waits for the next mount.
    async fn persist<T, Work: Future<Output = Result<T>>>(
        &self,
        work: impl Fn() -> Work,
    ) -> Option<T> {
        loop {
            tokio::task::coop::consume_budget().await;
            match work().await {
                Err(error) if error.is_timeout() => {}
                Err(FsError::NoSpace) => {
                    return self.state.update(|state| {
                        if !matches!(state.orphans, Orphans::Unsought | Orphans::Spared) {
                            state.orphans = Orphans::WaitingForRoom;
                        }
                        None
                    });
                }
                Err(FsError::ReadOnly | FsError::Array(ArrayError::Deposed)) => return None,
                Err(FsError::Array(
                    ArrayError::Halted(_) | ArrayError::LacksServers | ArrayError::Salvage,
                )) => return None,
                result => {
                    return result
                        .inspect_err(|error| log::error!("cannot free a deleted file: {error}"))
                        .ok();
                }
            }
        }
    }
}
