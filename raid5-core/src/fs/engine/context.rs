//! On whose behalf a change is made, and the receipts that let a caller make it only once.
//!
//! A receipt is made by the same operation as its change, so no crash keeps one without the other.
//! Receipts lie in the superblock, where no snapshot holds them and no rollback undoes them.

use bytes::Bytes;

use super::op::{Op, Purpose};
use super::{Fs, FsState};
use crate::fs::record::{
    CallId, CallerId, InodeId, Key, KeyChange, Result, SuperblockKeys, Table, decode, keys,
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
        /// The caller keeps the call until it is durable, and could make it again.
        is_replayable: bool,
    },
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
    pub fn sign(&mut self, context: CallContext) {
        self.effects.author = Some(None);
        let CallContext::Shared { caller, call_id, is_replayable } = context else { return };
        self.effects.author = Some(is_replayable.then_some(caller));
        let outcome = self.effects.looked_up.first().map(|id| id.0).or(self.effects.outcome);
        if let (Some(call_id), Some(outcome)) = (call_id, outcome) {
            self.put(SuperblockKeys::key(caller, &[call_id.slot]), &(call_id.number, outcome));
        }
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

    /// The outcome of a call that has been carried out.
    pub(crate) fn receipt(&self, caller: CallerId, call_id: CallId) -> Option<u64> {
        let bytes = self
            .state
            .lock()
            .own_keys
            .0
            .get(&SuperblockKeys::key(caller, &[call_id.slot]))?
            .clone();
        let (number, outcome): (u64, u64) = decode(&bytes).ok()?;
        (number == call_id.number).then_some(outcome)
    }
}
