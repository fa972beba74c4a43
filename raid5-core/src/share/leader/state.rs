//! What a leader knows of the mounts that it serves.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use parking_lot::Mutex;
use tokio::sync::{RwLock, mpsc};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::Notice;
use super::absences::Absences;
use super::grace::Grace;
use super::lease_table::LeaseTable;
use super::lock_queue::LockQueue;
use super::locks::{Holder, Locks};
use super::mount_table::MountTable;
use crate::array::Loan;
use crate::block::Epoch;
use crate::fs::{Authorship, Fs, InodeId};
use crate::maintenance::Maintenance;
use crate::protocol::PeerInfo;
use crate::share::wire::{Handle, Lead, Lock, MountId, Version};
use crate::sync::Watched;

/// Files share this many versions. A prime, as their numbers come in regular groups.
const VERSIONS: usize = 16_381;

pub struct Leader {
    pub(super) fs: Arc<Fs>,
    maintenance: Arc<Maintenance>,
    pub(super) own: MountId,
    /// Without that, this mount's kernel gives locks by itself.
    pub(super) can_share: bool,
    epoch: Epoch,
    /// While true, calls need no receipts and wait for no journal. Each holds this for reading.
    pub(super) is_exclusive: RwLock<bool>,
    /// Held while a mount joins or leaves, and while the settings or the features change.
    pub(super) table_turn: tokio::sync::Mutex<()>,
    /// Held while a note of the mount table changes. It is taken after `table_turn`.
    pub(super) notes_turn: tokio::sync::Mutex<()>,
    /// Wakes those who wait for a lock to be released, or for the mounts to return.
    pub(super) state: Watched<LeaderState>,
    pub(super) ended: CancellationToken,
    /// Wakes those who wait for a name, a recall or a return. Neither this nor `grace` is locked with `state`.
    pub(super) leases: Watched<LeaseTable>,
    pub(super) grace: Grace,
    pub(super) notices: mpsc::Sender<Notice>,
}

#[derive(Default)]
pub(super) struct LeaderState {
    pub sessions: BTreeMap<MountId, Arc<MountSession>>,
    /// In the mount table of the last leader, and not yet back.
    pub awaited: BTreeSet<MountId>,
    pub absences: Absences,
    pub opens: BTreeMap<(MountId, Handle), InodeId>,
    pub locks: Locks,
    pub lock_queue: LockQueue,
    /// Those who wait at this moment, which is what a deadlock is made of.
    pub waiting: BTreeMap<Holder, (InodeId, Lock)>,
    versions: Vec<Authorship>,
    alterations: u64,
    pub was_shared: bool,
    /// A mount has joined that had been marked absent, so its changes and another's may conflict.
    pub has_late_mount: bool,
    /// Changes that the operator should hear of.
    pub news: Vec<String>,
    /// The mounts that have lately lost their leases, by name. They may only be cut off.
    pub silent: BTreeMap<String, (Instant, PeerInfo)>,
    /// The mount that the lead is being handed to.
    pub successor: Option<MountId>,
    /// The last change that was answered without a receipt.
    pub last_exclusive_change: u64,
}

impl Leader {
    pub(crate) fn new(
        fs: Arc<Fs>,
        maintenance: Arc<Maintenance>,
        (own, can_share): (MountId, bool),
        notices: mpsc::Sender<Notice>,
    ) -> Leader {
        Leader {
            epoch: maintenance.health().epoch,
            fs,
            maintenance,
            own,
            can_share,
            is_exclusive: RwLock::new(false),
            table_turn: Default::default(),
            notes_turn: Default::default(),
            state: Watched::new(LeaderState {
                versions: vec![Authorship::default(); VERSIONS],
                ..LeaderState::default()
            }),
            ended: CancellationToken::new(),
            leases: Watched::default(),
            grace: Grace::default(),
            notices,
        }
    }

    pub fn fs(&self) -> &Arc<Fs> {
        &self.fs
    }

    pub fn maintenance(&self) -> &Arc<Maintenance> {
        &self.maintenance
    }

    /// Whether any other mount has had the volume since this one was mounted.
    pub(in crate::share) fn was_shared(&self) -> bool {
        self.state.lock().was_shared
    }

    /// Refuses every call from now on, and lets the servers go without a commit.
    pub(in crate::share) fn abdicate(&self) {
        self.ended.cancel();
        self.fs.array().stop();
    }

    /// Whether changes that were answered exist only in this process, and cannot be made again.
    pub(in crate::share) fn holds_the_only_copy(&self) -> bool {
        self.state.lock().last_exclusive_change > self.fs.durable()
    }

    /// Returns once this mount has for long reached too few servers to work, and enough to keep the other
    /// mounts from them, while it has nothing that they could not make again.
    pub(in crate::share) async fn until_in_the_way(&self) {
        let array = self.fs.array();
        loop {
            array.outage().await;
            let is_followed = self.state.lock().sessions.len() > 1;
            if is_followed && array.servers().is_in_the_way() && !self.holds_the_only_copy() {
                return;
            }
        }
    }

    /// Says whether there were any.
    pub(super) fn unpin(&self, pins: Vec<InodeId>) -> bool {
        pins.iter().for_each(|id| self.fs.unpin(*id));
        !pins.is_empty()
    }

    pub(super) fn mount_table(&self) -> MountTable<'_> {
        MountTable(&self.fs)
    }

    pub(super) fn version(&self, state: &LeaderState, id: InodeId, mount: MountId) -> Version {
        let number = state.versions[id.0 as usize % VERSIONS].last_except(Some(mount.caller()));
        Version { epoch: self.epoch, number }
    }
}

impl LeaderState {
    pub fn alter(&mut self, id: InodeId, by: MountId) {
        self.alterations += 1;
        self.versions[id.0 as usize % VERSIONS].note(Some(by.caller()), self.alterations);
    }

    pub fn opens_of(&self, mount: MountId) -> impl Iterator<Item = (Handle, InodeId)> {
        let opens = self.opens.range((mount, Handle(0))..=(mount, Handle(u64::MAX)));
        opens.map(|((_, handle), id)| (*handle, *id))
    }
}

pub(super) struct MountSession {
    pub mount: MountId,
    pub name: String,
    pub peer: PeerInfo,
    pub lead: Lead,
    pub session: u64,
    pub was_present: bool,
    /// It has never been joined to a leader before.
    pub is_new: bool,
    /// The mount table has it durably, so the next leader will wait for the changes that it keeps.
    pub is_recorded: AtomicBool,
    pub is_ready: AtomicBool,
    /// A new mount of its name has joined since it was last heard, so it has ended if it stays silent.
    pub is_superseded: AtomicBool,
    /// What it has open of the files that its replay has yet to make.
    pub unborn: Mutex<BTreeMap<InodeId, Vec<Handle>>>,
    /// It holds these once more during a late replay.
    pub former_locks: Mutex<Vec<(InodeId, Lock)>>,
    /// The serial number of the last delegation that it has returned.
    pub returned: AtomicU64,
    /// They have not been redeemed yet. The oldest comes first.
    pub loans: Mutex<Vec<Loan>>,
    pub ticks_left: AtomicU32,
    pub ended: CancellationToken,
    /// Each call holds this for reading.
    pub calls: RwLock<()>,
}

impl MountSession {
    pub fn is_ready(&self) -> bool {
        self.is_ready.load(Relaxed)
    }

    /// Afterwards no call of this session takes effect.
    pub async fn end(&self) {
        self.ended.cancel();
        drop(self.calls.write().await);
    }
}
