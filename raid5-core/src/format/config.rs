//! The part of a root that says which servers the volume has, and what is being done to them.

use serde::{Deserialize, Serialize};

use super::address::{ServerId, ZoneId};
use super::extensions::Extensions;
use super::geometry::{DEFAULT_MAX_WIDTH, Geometry, Level, MAX_SERVERS, MAX_WIDTH};
use super::machines::Machines;
use crate::block::{Checksummer, Stamp};
use crate::encryption::KeySlot;
use crate::protocol::{Features, ServerUid};

pub const MAX_SPARES: usize = 8;

/// Numbers are not reused, so this bounds how many servers a volume can ever have had.
pub const MAX_NUMBERS: usize = 4096;

/// Any root may change this. Its [`Contents`](super::Contents) change only with a transaction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ArrayConfig {
    pub checksummer: Checksummer,
    pub level: Level,
    /// The most servers that a stripe may span, however many there are.
    pub width_limit: u8,
    /// By number, with those that have been removed.
    pub members: Vec<Member>,
    /// The `m` that quorums are made for. It is raised only once every zone has as much parity.
    pub quorum_parity: u8,
    /// While there is one, every quorum must hold both with it and without it.
    pub change: Option<QuorumChange>,
    /// The zones or the quorums may not yet be what the level and the members call for.
    pub reshaping: bool,
    /// Where an unfinished scrub goes on.
    pub scrub: Option<ScrubCursor>,
    /// Writes that were accepted before the volume shrank may exceed a server by so many bytes.
    pub shrink_allowance: u64,
    /// Where other mounts can reach the one that wrote this root.
    pub contact: Option<Contact>,
    /// Those in use. They are stored in the root's header.
    #[serde(skip)]
    pub features: Features,
    /// They are stored at the root's end.
    #[serde(skip)]
    pub extensions: Extensions,
    /// It is stored as one of those.
    #[serde(skip)]
    pub machines: Machines,
    /// Of an encrypted volume. It is stored first, so that each root overwrites an older one's.
    #[serde(skip)]
    pub key_slot: Option<Box<KeySlot>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contact {
    pub mount: u64,
    pub addresses: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub role: Role,
    /// `None` once the operator has given the server up.
    pub uid: Option<ServerUid>,
    pub address: String,
    pub size: u64,
    /// False while it may have forgotten a promise.
    pub voter: bool,
    pub offline: bool,
    /// It may lack any write with this stamp or a later one.
    pub behind_since: Option<Stamp>,
    /// It lacks everything in this zone and the later ones.
    pub rebuild_from: Option<ZoneId>,
    /// The newest root it acknowledged. One that shows an older root has been rolled back.
    pub holds: Stamp,
}

/// The server that had a member's place, for as long as the one that took it is not whole.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Predecessor {
    /// As it was, and marked as behind from the change on.
    pub member: Member,
    /// It had every write until the change, so that the two together have them all.
    pub was_whole: bool,
    /// It may have a write that the members lack, and is to be compared with them.
    pub is_needed: bool,
    /// Another server that had the place and is still needed. It is the predecessor after this one.
    pub earlier: Option<Member>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    Active,
    /// It counts in quorums until its zones have moved away, and gets no new ones.
    Leaving,
    /// It becomes active once it has given its promise.
    Joining,
    Spare,
    Removed,
    /// It holds only promises and roots, and decides between two halves of the others.
    Witness,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum QuorumChange {
    /// The server is active in this root, and was not in the one before.
    Admit(ServerId),
    /// The server is leaving in this root, and is removed in the next.
    Dismiss(ServerId),
    Parity(u8),
    /// To the next of `Machines`.
    Domains,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubCursor {
    pub zone: ZoneId,
    pub deep: bool,
}

impl Member {
    pub fn new(uid: ServerUid, address: String, size: u64) -> Member {
        Member {
            role: Role::Active,
            uid: Some(uid),
            address,
            size,
            voter: true,
            offline: false,
            behind_since: None,
            rebuild_from: None,
            holds: Stamp::ZERO,
        }
    }

    /// Forgets the server's identity, so that it is foreign if it ever returns.
    pub fn give_up(&mut self) {
        (self.uid, self.voter, self.rebuild_from) = (None, false, Some(ZoneId(0)));
    }

    pub fn is_marked(&self) -> bool {
        self.behind_since.is_some() || self.rebuild_from.is_some()
    }

    pub fn mark_behind(&mut self, since: Stamp) {
        self.behind_since = Some(self.behind_since.map_or(since, |earlier| earlier.min(since)));
    }

    /// Whether it may lack something in a zone that was last written at `latest`.
    pub fn may_lack(&self, zone: ZoneId, latest: Stamp) -> bool {
        self.rebuild_from.is_some_and(|from| zone >= from)
            || self.behind_since.is_some_and(|since| latest >= since)
    }
}

impl ArrayConfig {
    /// Of a new volume.
    pub fn new(
        checksummer: Checksummer,
        level: Level,
        width: Option<usize>,
        members: Vec<Member>,
    ) -> Self {
        ArrayConfig {
            checksummer,
            level,
            width_limit: width.filter(|_| level != Level::One).unwrap_or(DEFAULT_MAX_WIDTH) as u8,
            members,
            quorum_parity: level.parity() as u8,
            change: None,
            reshaping: false,
            scrub: None,
            shrink_allowance: 0,
            contact: None,
            features: Features::NONE,
            extensions: Extensions::default(),
            machines: Machines::default(),
            key_slot: None,
        }
    }

    pub fn member(&self, id: ServerId) -> &Member {
        &self.members[id.index()]
    }

    /// Leaves only its number taken.
    pub fn remove(&mut self, id: ServerId) {
        let nobody = Member::new(ServerUid(0), String::new(), 0);
        self.members[id.index()] = Member { role: Role::Removed, uid: None, ..nobody };
        self.machines.forget(id);
    }

    /// How many servers may hold data.
    pub fn max_servers(&self) -> usize {
        if self.features.contains(Features::MACHINES) { MAX_SERVERS } else { MAX_WIDTH }
    }

    /// Whether it has more servers than any stripe can span.
    pub fn is_large(&self) -> bool {
        self.ids().count() > MAX_WIDTH
    }

    /// The servers in these roles, of which `Removed` is none. It does not borrow `self`.
    pub fn in_roles(&self, roles: &[Role]) -> impl Iterator<Item = ServerId> + Clone + use<> {
        let (mut ids, mut count) = ([ServerId(0); MAX_SERVERS + MAX_SPARES + 1], 0);
        let chosen = self.members.iter().zip(0..).filter(|(it, _)| roles.contains(&it.role));
        for (slot, (_, number)) in ids.iter_mut().zip(chosen) {
            (*slot, count) = (ServerId(number), count + 1);
        }
        ids.into_iter().take(count)
    }

    /// The servers that hold data and count in quorums.
    pub fn ids(&self) -> impl Iterator<Item = ServerId> + Clone + use<> {
        self.in_roles(&[Role::Active, Role::Leaving])
    }

    /// Every server that the mount connects to.
    pub fn listed(&self) -> impl Iterator<Item = ServerId> + Clone + use<> {
        self.in_roles(&[Role::Active, Role::Leaving, Role::Joining, Role::Spare, Role::Witness])
    }

    /// Whether metadata is to have its extra parity, which takes one more server than a mirror.
    pub fn protects_metadata(&self) -> bool {
        self.features.contains(Features::METADATA_PARITY)
            && self.widest() >= self.level.parity() + 2
    }

    fn widest(&self) -> usize {
        if self.spreads() { self.spread_width() } else { self.in_roles(&[Role::Active]).count() }
    }

    /// The most servers that a stripe of data may span.
    pub(super) fn allowed_width(&self) -> usize {
        if self.level == Level::One { 2 } else { self.width_limit.into() }
    }

    /// The shape of new zones, while all the active servers have room.
    pub fn geometry(&self) -> Geometry {
        Geometry { level: self.level, width: self.allowed_width().min(self.widest()) as u8 }
    }
}

#[cfg(test)]
impl ArrayConfig {
    /// An empty volume on servers of these sizes.
    pub(crate) fn sample(level: Level, sizes: &[u64]) -> ArrayConfig {
        let member = |&size: &u64| Member::new(ServerUid(0), String::new(), size);
        let checksummer =
            Checksummer { volume: crate::block::VolumeId(0), checksum: Default::default() };
        ArrayConfig::new(checksummer, level, None, sizes.iter().map(member).collect())
    }
}
