//! Which mounts have which inodes to themselves. No I/O.

use std::collections::BTreeMap;
use std::time::Duration;

use rustc_hash::FxHashMap;
use tokio::time::Instant;

use crate::fs::InodeId;
use crate::share::wire::{MountId, Serial};

/// An inode that had to be recalled is not delegated for so long.
const AFTER_RECALL: Duration = Duration::from_secs(5);
/// Of one mount, which returns its delegation well before.
const MAX_INODES: usize = 1 << 16;

struct Holder {
    serial: Serial,
    inodes: Vec<InodeId>,
    room: u64,
    is_recalled: bool,
}

#[derive(Default)]
pub struct DelegationTable {
    holders: BTreeMap<MountId, Holder>,
    by_inode: FxHashMap<InodeId, MountId>,
    contended: FxHashMap<InodeId, Instant>,
    /// How many delegations have ended.
    returns: u64,
    /// How many tasks need the whole volume.
    bars: u32,
}

impl DelegationTable {
    /// Adds `id` to a delegation, which gets `room` if it is new. Says whether it could.
    pub fn add(&mut self, (mount, serial): (MountId, Serial), id: InodeId, room: u64) -> bool {
        if self.bars > 0 || self.contended.contains_key(&id) || self.is_of_another(mount, id) {
            return false;
        }
        let new = || Holder { serial, inodes: Vec::new(), room, is_recalled: false };
        let holder = self.holders.entry(mount).or_insert_with(new);
        let is_open =
            holder.serial == serial && !holder.is_recalled && holder.inodes.len() < MAX_INODES;
        if is_open && self.by_inode.insert(id, mount).is_none() {
            holder.inodes.push(id);
        }
        is_open
    }

    /// For an inode that the mount has made under its delegation, and that is about to exist.
    pub fn add_new(&mut self, mount: MountId, id: InodeId) {
        if let Some(holder) = self.holders.get_mut(&mount) {
            self.by_inode.insert(id, mount);
            holder.inodes.push(id);
        }
    }

    pub fn is_of_another(&self, mount: MountId, id: InodeId) -> bool {
        self.by_inode.get(&id).is_some_and(|holder| *holder != mount)
    }

    /// Whether another mount has the inode, and has been asked for it.
    pub fn is_awaited(&self, mount: MountId, id: InodeId) -> bool {
        self.by_inode.get(&id).is_some_and(|holder| *holder != mount && self.is_recalled(*holder))
    }

    /// `None` unless the mount has this delegation.
    pub fn room_of(&self, mount: MountId, serial: Serial) -> Option<u64> {
        self.holders.get(&mount).filter(|it| it.serial == serial).map(|it| it.room)
    }

    pub fn room(&self) -> u64 {
        self.holders.values().map(|holder| holder.room).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.holders.is_empty()
    }

    pub fn returns(&self) -> u64 {
        self.returns
    }

    /// Asks for the delegations of other mounts that have any of `inodes`. Says whether there are any.
    pub fn recall(&mut self, mount: MountId, inodes: &[InodeId], now: Instant) -> bool {
        let mut is_any = false;
        for id in inodes {
            let holder = self.by_inode.get(id).filter(|holder| **holder != mount);
            if let Some(holder) = holder.and_then(|holder| self.holders.get_mut(holder)) {
                (holder.is_recalled, is_any) = (true, true);
                self.contended.insert(*id, now + AFTER_RECALL);
            }
        }
        is_any
    }

    pub fn recall_all(&mut self) {
        self.holders.values_mut().for_each(|holder| holder.is_recalled = true);
    }

    pub fn is_recalled(&self, mount: MountId) -> bool {
        self.holders.get(&mount).is_some_and(|holder| holder.is_recalled)
    }

    /// Recalls all, and delegates nothing until [`DelegationTable::unbar`].
    pub fn bar(&mut self) {
        self.bars += 1;
        self.recall_all();
    }

    pub fn unbar(&mut self) {
        self.bars -= 1;
    }

    /// Ends a mount's delegation, and gives its inodes.
    pub fn end(&mut self, mount: MountId) -> Vec<InodeId> {
        let Some(Holder { inodes, .. }) = self.holders.remove(&mount) else { return Vec::new() };
        inodes.iter().for_each(|id| _ = self.by_inode.remove(id));
        self.returns += 1;
        inodes
    }

    pub fn expire(&mut self, now: Instant) {
        self.contended.retain(|_, until| now < *until);
    }
}
