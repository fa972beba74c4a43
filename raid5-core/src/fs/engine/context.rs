//! The roll: the mounts that share the volume, and a receipt for each of their latest changes.
//!
//! A receipt is made by the same operation as its change, so no crash keeps one without the other.
//! The roll lies in the root, where no snapshot holds it and no rollback undoes it.

use std::collections::BTreeMap;

use super::op::{Op, Purpose};
use super::{Fs, State};
use crate::fs::record::{
    Change, Enrolment, InodeId, Key, MountId, Result, Roll, Serial, Table, decode, keys,
};

/// On whose behalf a change is made.
#[derive(Clone, Copy)]
pub struct Ticket {
    pub mount: MountId,
    /// `None` for a change that leaves no receipt.
    pub serial: Option<Serial>,
    /// The mount keeps the call until it is durable, and could make it again.
    pub is_kept: bool,
}

/// Tells the number of the last change that was not some one mount's.
#[derive(Clone, Copy, Default)]
pub struct Authorship {
    author: Option<MountId>,
    last: u64,
    last_by_another: u64,
}

tokio::task_local!(static TICKET: Ticket);

impl Ticket {
    /// Every change that `work` makes is signed with this.
    pub fn covers<Work: Future>(self, work: Work) -> impl Future<Output = Work::Output> {
        TICKET.scope(self, work)
    }

    pub(crate) fn current() -> Option<Ticket> {
        TICKET.try_get().ok()
    }
}

impl Authorship {
    pub fn note(&mut self, author: Option<MountId>, number: u64) {
        if std::mem::replace(&mut self.author, author) != author {
            self.last_by_another = self.last;
        }
        self.last = number;
    }

    pub fn last_except(&self, mount: Option<MountId>) -> u64 {
        if mount.is_some() && mount == self.author { self.last_by_another } else { self.last }
    }
}

impl State {
    pub(crate) fn record(&mut self, key: Key, change: Change) {
        match &change {
            _ if !Roll::holds(&key) => {}
            Change::Put(bytes) => _ = self.roll.0.insert(key.clone(), bytes.clone()),
            _ => _ = self.roll.0.remove(&key),
        }
        self.active.record(key, change);
    }
}

impl Op<'_> {
    /// The receipt of a call that hands out an inode names that.
    pub fn sign(&mut self, ticket: Option<Ticket>) {
        self.effects.author = Some(ticket.filter(|it| it.is_kept).map(|it| it.mount));
        let outcome = self.effects.looked_up.first().map(|id| id.0).or(self.effects.outcome);
        if let (Some(Ticket { mount, serial: Some(serial), .. }), Some(outcome)) = (ticket, outcome)
        {
            self.put(Roll::key(mount, &[serial.slot]), &(serial.number, outcome));
        }
    }
}

impl Fs {
    pub fn enrolments(&self) -> BTreeMap<MountId, Enrolment> {
        let state = self.state.lock();
        let entries = state.roll.0.iter().filter(|(key, _)| keys::rest(key).is_empty());
        entries
            .filter_map(|(key, bytes)| Some((MountId(keys::inode(key).0), decode(bytes).ok()?)))
            .collect()
    }

    /// With `None`, the mount's receipts go too. It works on a full volume.
    pub async fn enrol(&self, mount: MountId, enrolment: Option<Enrolment>) -> Result<()> {
        self.run(|op| {
            op.effects.purpose = Purpose::Shrink;
            let keys = op.state.roll.0.range(Table::Roll.of(InodeId(mount.0)));
            match &enrolment {
                Some(enrolment) => op.put(Roll::key(mount, &[]), enrolment),
                None => keys.for_each(|(key, _)| op.delete(key.clone())),
            }
            Ok(())
        })
        .await
    }

    /// The outcome of a call that has been carried out.
    pub fn receipt(&self, mount: MountId, serial: Serial) -> Option<u64> {
        let bytes = self.state.lock().roll.0.get(&Roll::key(mount, &[serial.slot]))?.clone();
        let (number, outcome): (u64, u64) = decode(&bytes).ok()?;
        (number == serial.number).then_some(outcome)
    }
}
