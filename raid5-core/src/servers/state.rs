//! All that a mount knows of its servers and its roots, under one lock.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::disconnected::{Disconnected, Remedy};
use super::error::{Halted, TimedOut};
use super::journal::Journal;
use super::link::ServerLink;
use super::marks::Lack;
use super::predecessor::PredecessorLink;
use super::session::{Counters, Session};
use super::survey::Survey;
use super::tolerance::ZoneSets;
use crate::block::{Epoch, Stamp};
use crate::format::{ArrayConfig, Inconsistency, Member, Role, Root, ServerId};
use crate::placement::disk_rows;
use crate::protocol::{DiskSpace, EncodedRoot, PeerInfo, Promise};

pub struct ServerSetState {
    /// The newest root that is known to count.
    pub(super) committed: Root,
    /// What the next root will say of the servers. Quorums are counted by this.
    pub(super) proposed: ArrayConfig,
    /// The newest root of this mount, committed or not.
    pub(super) offered: Option<EncodedRoot>,
    /// The stamp of the root that this mount started from.
    pub(super) found: Stamp,
    pub(super) promise: Promise,
    /// Enough voters have given the promise, so writing may go on.
    pub(super) confirmed: bool,
    pub(super) links: Vec<ServerLink>,
    /// The servers of each zone written since the last flush, and how many must hold it.
    pub(super) touched: BTreeSet<(Vec<ServerId>, usize)>,
    pub(super) journal: Journal,
    pub(super) journal_loss: Option<String>,
    /// Members that the takeover does without, on the operator's word, until they vote again.
    pub(super) excused: Vec<ServerId>,
    /// The volume is only read, without a promise, from whichever servers answer.
    pub(super) is_salvage: bool,
    /// The takeover is complete: the found root is committed, and its table loaded.
    open: bool,
    deposed: bool,
    halted: Option<Halted>,
    counter: u64,
    pub(super) zone_sets: ZoneSets,
    /// The servers that have been flushed for the next commit.
    pub(super) written: BTreeSet<ServerId>,
    pub(super) disk_rows: Vec<u64>,
    pub(super) revision: Revision,
}

/// Counts the changes that make a sum over the servers out of date.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Revision {
    /// Of the level, and of the servers' roles, sizes and machines.
    pub shape: u64,
    /// Of the room that their disks have left.
    pub disks: u64,
    /// Of the machines that they have named.
    pub machines: u64,
}

impl ServerSetState {
    pub(super) fn new(
        Survey { root, present, excused, .. }: Survey,
        promise: Promise,
    ) -> ServerSetState {
        let link = |(id, member): (_, &Member)| {
            let mut link = ServerLink::new(match present.contains(&id) {
                _ if member.offline => Disconnected::Offline,
                true => Disconnected::Dialing,
                false => Disconnected::Missing,
            });
            link.lack = Lack::recorded(&root.config, member);
            link.predecessor = PredecessorLink::recorded(&root.config, member);
            link
        };
        ServerSetState {
            proposed: ArrayConfig { contact: None, ..root.config.clone() },
            offered: None,
            found: root.stamp,
            promise,
            confirmed: false,
            links: (0..).map(ServerId).zip(&root.config.members).map(link).collect(),
            touched: BTreeSet::new(),
            journal: Journal::default(),
            journal_loss: None,
            excused,
            is_salvage: false,
            open: false,
            deposed: false,
            halted: None,
            counter: 0,
            zone_sets: ZoneSets::default(),
            written: BTreeSet::new(),
            disk_rows: vec![0; root.config.members.len()],
            revision: Revision::default(),
            committed: root,
        }
    }

    pub fn committed(&self) -> &Root {
        &self.committed
    }

    /// The last that this mount has offered, or else the one that it found.
    pub(super) fn newest_root(&self) -> Stamp {
        self.offered.as_ref().map_or(self.found, |root| root.stamp)
    }

    pub fn proposed(&self) -> &ArrayConfig {
        &self.proposed
    }

    pub fn epoch(&self) -> Epoch {
        self.promise.epoch
    }

    pub fn next_stamp(&mut self) -> Stamp {
        self.counter += 1;
        Stamp { epoch: self.promise.epoch, counter: self.counter }
    }

    pub fn is_open(&self) -> bool {
        self.open
    }

    pub fn set_open(&mut self) {
        self.open = true;
    }

    pub fn is_deposed(&self) -> bool {
        self.deposed
    }

    /// Stops every change to the contents, for as long as this mount holds the volume.
    pub fn halt(&mut self, found: Inconsistency) -> Halted {
        *self.halted.get_or_insert_with(|| {
            log::error!("a check failed, so changes are stopped, and reads go on: {}", found.0);
            Halted(found)
        })
    }

    pub fn require_running(&self) -> Result<(), Halted> {
        self.halted.map_or(Ok(()), Err)
    }

    /// As the next root will show it.
    pub fn member(&self, id: ServerId) -> &Member {
        self.proposed.member(id)
    }

    pub(super) fn member_mut(&mut self, id: ServerId) -> &mut Member {
        &mut self.proposed.members[id.index()]
    }

    pub(super) fn link(&self, id: ServerId) -> &ServerLink {
        &self.links[id.index()]
    }

    pub(super) fn link_mut(&mut self, id: ServerId) -> &mut ServerLink {
        &mut self.links[id.index()]
    }

    /// What the server said of itself when it last connected to this mount.
    pub fn peer(&self, id: ServerId) -> Option<&PeerInfo> {
        self.link(id).peer.as_ref()
    }

    pub fn counters(&self, id: ServerId) -> &Counters {
        &self.link(id).counters
    }

    /// Why the server is not connected, if it is not.
    pub fn disconnected(&self, id: ServerId) -> Option<&Disconnected> {
        self.link(id).session.as_ref().err()
    }

    /// The same in words, with what to do about it.
    pub fn explain(&self, id: ServerId) -> Option<String> {
        let way_back = self
            .predecessor(id)
            .filter(|it| it.was_whole && self.predecessor_session(id).is_some());
        match (self.disconnected(id), way_back) {
            (Some(why @ Disconnected::Unreachable(_)), Some(_)) => Some(format!(
                "{}, or the server that it replaces takes its place again",
                why.explain(id, Remedy::Wait)
            )),
            (Some(Disconnected::Foreign), _) if self.predecessor_session(id).is_some() => {
                Some(format!(
                    "runs on the disk that was replaced, which may hold what no other has; to use that disk again, run: raid5-admin repair {id}"
                ))
            }
            (Some(why), _) => Some(why.explain(id, self.remedy(id))),
            (None, _) if self.is_full(id) => {
                Some("cannot be written to, as its disk is full; free some space there".to_owned())
            }
            (None, _) if self.seems_away(id) => Some(
                "has not answered for some seconds; check its machine and the network".to_owned(),
            ),
            (None, _) => None,
        }
    }

    /// What the server says that its operator should know.
    pub fn trouble(&self, id: ServerId) -> Option<&str> {
        self.link(id).trouble.as_deref().filter(|_| self.is_connected(id))
    }

    /// What can be done if the server does not come back.
    pub fn remedy(&self, id: ServerId) -> Remedy {
        let may_return = |other| {
            !matches!(self.disconnected(other), None | Some(Disconnected::Dialing))
                && !self.is_written_off(other)
        };
        match self.member(id).role {
            _ if self.is_salvage || !self.open => Remedy::Wait,
            Role::Spare | Role::Witness if self.is_available() => Remedy::Remove,
            Role::Spare | Role::Witness => Remedy::Wait,
            _ if !self.can_lose(|other| other == id || may_return(other)) => Remedy::Wait,
            Role::Leaving if !self.is_written_off(id) => Remedy::Remove,
            _ => Remedy::Repair,
        }
    }

    /// Whether any server is still to be tried.
    pub fn is_dialing(&self) -> bool {
        self.links.iter().any(|link| matches!(link.session, Err(Disconnected::Dialing)))
    }

    /// Rises whenever the server connects or is called back, and so tells one outage from the next.
    pub fn outage_number(&self, id: ServerId) -> u64 {
        self.link(id).outage_number
    }

    pub fn session(&self, id: ServerId) -> Option<&Arc<Session>> {
        self.link(id).session.as_ref().ok()
    }

    pub fn is_connected(&self, id: ServerId) -> bool {
        self.session(id).is_some()
    }

    /// Names a server in a message.
    pub fn name(&self, id: ServerId) -> String {
        format!("server {id} ({})", crate::text::printable(self.member(id).address.as_bytes()))
    }

    /// The servers that reads should do without: those lately slow, if parity covers them.
    pub fn avoided_for_reads(&self) -> Vec<ServerId> {
        let now = tokio::time::Instant::now();
        let slow: Vec<_> = self
            .proposed
            .ids()
            .filter(|id| self.link(*id).avoided_until > now || self.link(*id).is_stalled())
            .collect();
        if self.parity_covers(&slow) { slow } else { Vec::new() }
    }

    /// False when work may have to wait for a server to return.
    pub fn is_available(&self) -> bool {
        let can_go_on = self.parity_covers(&[]) || (self.awaits_none() && !self.lacks_servers());
        self.confirmed
            && !self.deposed
            && ((can_go_on && self.has_root_quorum(&[])) || self.is_salvage)
    }

    /// Says why work has waited for too long.
    pub fn timed_out(&self) -> TimedOut {
        let away = self.proposed.ids().find(|id| !self.is_connected(*id));
        TimedOut { needed: away.filter(|_| self.can_commit() && !self.parity_covers(&[])) }
    }

    /// Whether enough servers are connected to store a commit, whatever they lack of earlier ones.
    pub fn can_commit(&self) -> bool {
        self.confirmed && self.can_lose(|id| !self.is_connected(id)) && self.has_root_quorum(&[])
    }

    pub(super) fn blocks_moved(&self) -> u64 {
        let crossing =
            |link: &ServerLink| link.session.as_ref().map_or(0, |session| session.bulk_traffic());
        self.links.iter().map(|link| link.counters.blocks_moved() + crossing(link)).sum()
    }

    pub(super) fn disconnect(&mut self, id: ServerId, why: Disconnected) {
        let earlier = std::mem::replace(&mut self.link_mut(id).session, Err(why.clone()));
        match earlier {
            Ok(session) => session.end(),
            Err(earlier) if std::mem::discriminant(&earlier) == std::mem::discriminant(&why) => {
                return;
            }
            Err(_) => {}
        }
        if !self.deposed && why != Disconnected::Dialing {
            log::warn!("{} {}", self.name(id), why.explain(id, self.remedy(id)));
        }
    }

    pub(super) fn depose(&mut self) {
        self.deposed = true;
        self.proposed.listed().for_each(|id| self.disconnect(id, Disconnected::Taken));
    }

    pub fn revision(&self) -> Revision {
        self.revision
    }

    /// The rows that each server's disk can still give it, by number.
    pub fn disk_rows(&self) -> &[u64] {
        &self.disk_rows
    }

    /// Follows each change of the level, or of a server's role, size or machine.
    pub(super) fn note_new_shape(&mut self) {
        self.revision.shape += 1;
        self.find_crowded_zones();
        self.count_disks();
    }

    fn count_disks(&mut self) {
        let in_use = |member: &Member| matches!(member.role, Role::Active | Role::Leaving);
        let links = self.links.iter().zip(&self.proposed.members);
        let spaces: Vec<_> =
            links.map(|(link, member)| link.disk_space.filter(|_| in_use(member))).collect();
        self.disk_rows = disk_rows(&spaces);
        self.revision.disks += 1;
    }

    /// Takes in what a server says of its size and its disk.
    pub fn set_disk_space(&mut self, id: ServerId, disk_space: DiskSpace) {
        self.link_mut(id).disk_space = Some(disk_space);
        let before = std::mem::replace(&mut self.member_mut(id).size, disk_space.size);
        self.proposed.shrink_allowance =
            self.proposed.shrink_allowance.max(before.saturating_sub(disk_space.size));
        if before == disk_space.size { self.count_disks() } else { self.note_new_shape() }
    }

    /// What a connected server last said of its size and its disk.
    pub fn disk_space(&self, id: ServerId) -> Option<DiskSpace> {
        self.link(id).disk_space.filter(|_| self.is_connected(id))
    }
}
