//! On whose behalf a change is made, and the receipts that let a caller make it only once.
//!
//! A receipt is made by the same operation as its change, so no crash keeps one without the other.
//! So is the sequence number that tells a caller which of the changes that it has kept are still there.
//! Both lie in the superblock, where no snapshot holds them and no rollback undoes them.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::op::{Op, Purpose, Step};
use super::{Fs, FsState};
use crate::fs::record::{
    Applied, Basis, CallId, CallerId, FsError, InodeId, Key, KeyChange, Result, SuperblockKeys,
    Table, decode, keys, require,
};

#[derive(Clone, Copy, Default)]
pub enum CallContext {
    /// The call comes from this process, and is never sent again. A read-only mount refuses it.
    #[default]
    Local,
    /// The caller may repeat the call. It has checked for itself that it may write.
    Shared {
        caller: CallerId,
        /// `None` for a change that leaves no receipt.
        call_id: Option<CallId>,
        keeping: Keeping,
    },
    /// The caller has answered for the change already: it has worked ahead, or the last mount lost it.
    Replay {
        caller: CallerId,
        applied: Applied,
        /// Others may have changed the same inodes since. If they have, the change is refused.
        is_checked: bool,
    },
}

/// Whether a caller keeps a change until it is durable, and how it will learn whether to make it again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Keeping {
    No,
    /// It leaves the receipt's slot unused meanwhile.
    ByReceipt,
    BySequence,
}

impl CallContext {
    pub(crate) fn replayed(&self) -> Option<&Applied> {
        if let CallContext::Replay { applied, .. } = self { Some(applied) } else { None }
    }
}

/// Tells the number of the last change that was not some one caller's.
#[derive(Clone, Copy, Default)]
pub struct Authorship {
    author: Option<CallerId>,
    last: u64,
    last_by_another: u64,
}

impl Authorship {
    pub fn note(&mut self, author: Option<CallerId>, number: u64) {
        if std::mem::replace(&mut self.author, author) != author {
            self.last_by_another = self.last;
        }
        self.last = number;
    }

    pub fn last_except(&self, caller: Option<CallerId>) -> u64 {
        if caller.is_some() && caller == self.author { self.last_by_another } else { self.last }
    }
}

impl FsState {
    pub(super) fn own_value<T: DeserializeOwned>(&self, key: &Key) -> Option<T> {
        decode(self.own_keys.0.get(key)?).ok()
    }

    fn sequence(&self, caller: CallerId) -> u64 {
        self.own_value(&SuperblockKeys::sequence(caller)).unwrap_or(0)
    }

    pub(crate) fn record(&mut self, key: Key, change: KeyChange) {
        match &change {
            _ if !SuperblockKeys::holds(&key) => {}
            KeyChange::Put(bytes) => _ = self.own_keys.0.insert(key.clone(), bytes.clone()),
            _ => _ = self.own_keys.0.remove(&key),
        }
        self.active.record(key, change);
    }
}

impl Op<'_> {
    /// Marks the change as an application's, and writes its receipt if it is to have one. The
    /// receipt of a call that hands out an inode names that.
    pub fn sign(&mut self, context: CallContext) -> Step<()> {
        let outcome = self.effects.looked_up.first().map(|id| id.0).or(self.effects.outcome);
        match context {
            CallContext::Local => self.effects.author = Some(None),
            CallContext::Shared { caller, call_id, keeping } => {
                self.effects.author = Some((keeping != Keeping::No).then_some(caller));
                let (Some(call_id), Some(outcome)) = (call_id, outcome) else { return Ok(()) };
                let slot = SuperblockKeys::key(caller, &[call_id.slot]);
                if keeping == Keeping::BySequence {
                    let (sequence, time) = (self.state.sequence(caller) + 1, self.now);
                    let basis = self.basis()?;
                    let (basis, is_private) = (basis.digest(), basis.is_private());
                    let applied = Applied { outcome, sequence, time, basis, is_private };
                    self.put(SuperblockKeys::sequence(caller), &sequence);
                    self.put(slot, &(call_id.number, applied));
                } else {
                    self.put(slot, &(call_id.number, outcome));
                }
            }
            CallContext::Replay { caller, applied, is_checked } => {
                (self.effects.author, self.effects.is_promised) = (Some(Some(caller)), true);
                require(
                    !is_checked || self.basis()?.digest() == applied.basis,
                    FsError::StateLost,
                )?;
                if outcome.is_some() {
                    self.put(SuperblockKeys::sequence(caller), &applied.sequence);
                }
            }
        }
        Ok(())
    }

    fn basis(&mut self) -> Step<Basis> {
        let (own, mut basis) = (std::mem::take(&mut self.effects.own), Basis::default());
        let read = own.changes.range(Table::Inode.whole()).try_for_each(|(key, _)| {
            let id = keys::inode(key);
            self.find_inode(id).map(|inode| basis.add(self.view.outer(id), inode.as_ref()))
        });
        self.effects.own = own;
        read.map(|()| basis)
    }

    /// Gives the operation something to make durable, where it changes only the counters.
    pub(super) fn restate_sequence(&mut self, caller: CallerId) {
        self.put(SuperblockKeys::sequence(caller), &self.state.sequence(caller));
    }
}

impl Fs {
    /// What the layer above has stored of each caller.
    pub(crate) fn caller_records(&self) -> Vec<(CallerId, Bytes)> {
        let state = self.state.lock();
        let records = state.own_keys.0.iter().filter(|(key, _)| keys::rest(key).is_empty());
        records.map(|(key, bytes)| (CallerId(keys::inode(key).0), bytes.clone())).collect()
    }

    /// With `None`, the caller's receipts go too. It works on a full volume.
    pub async fn set_caller_record(&self, caller: CallerId, record: Option<Bytes>) -> Result<()> {
        self.run(|op| {
            op.effects.purpose = Purpose::Shrink;
            let keys = op.state.own_keys.0.range(Table::Superblock.of(InodeId(caller.0)));
            match &record {
                Some(record) => {
                    op.record(SuperblockKeys::key(caller, &[]), KeyChange::Put(record.clone()))
                }
                None => keys.for_each(|(key, _)| op.delete(key.clone())),
            }
            Ok(())
        })
        .await
    }

    pub(crate) fn caller_note<T: DeserializeOwned>(&self, caller: CallerId) -> Option<T> {
        self.state.lock().own_value(&SuperblockKeys::note(caller))
    }

    /// For a caller that has a record. It works on a full volume.
    pub(crate) async fn set_caller_note(
        &self,
        caller: CallerId,
        note: &impl Serialize,
    ) -> Result<()> {
        self.run(|op| {
            op.effects.purpose = Purpose::Shrink;
            op.put(SuperblockKeys::note(caller), note);
            Ok(())
        })
        .await
    }

    /// The outcome of a call that has been carried out.
    pub(crate) fn receipt(&self, caller: CallerId, call_id: CallId) -> Option<u64> {
        self.in_receipt(caller, call_id)
    }

    /// The whole receipt of a change that is kept by its sequence number.
    pub(crate) fn applied(&self, caller: CallerId, call_id: CallId) -> Option<Applied> {
        self.in_receipt(caller, call_id)
    }

    fn in_receipt<T: DeserializeOwned>(&self, caller: CallerId, call_id: CallId) -> Option<T> {
        let slot = SuperblockKeys::key(caller, &[call_id.slot]);
        let (number, rest): (u64, T) = self.state.lock().own_value(&slot)?;
        (number == call_id.number).then_some(rest)
    }

    /// That of the caller's last change. Every earlier one is there too, unless the caller gave it up.
    pub(crate) fn sequence(&self, caller: CallerId) -> u64 {
        self.state.lock().sequence(caller)
    }
}
