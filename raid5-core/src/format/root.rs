//! The root: the one record from which all of a volume is reached.
//!
//! Encoded as the format version (4 bytes), the feature flags (8), an xxh3-128 of the rest (16),
//! and the rest in postcard.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize};

use super::address::{ServerId, ZoneId};
use super::geometry::{DEFAULT_MAX_WIDTH, Geometry, Level, MAX_SERVERS};
use super::layout::{FIRST_SLAB, Layout, SlotRef};
use crate::block::{ChecksumKind, Epoch, Sealer, Stamp};
use crate::protocol::{MAX_JOURNAL_BLOCKS, SealedRoot, ServerUid};

pub const FORMAT_VERSION: u32 = 1;
const KNOWN_FEATURES: u64 = 0;
const HEADER: usize = 28;
pub const MAX_SPARES: usize = 8;
/// Numbers are not reused, so this bounds how many servers a volume can ever have had.
pub const MAX_NUMBERS: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Root {
    pub stamp: Stamp,
    pub sealer: Sealer,
    pub level: Level,
    /// The most servers that a stripe may span, however many there are.
    pub width_limit: u8,
    /// By number, with those that have been removed.
    pub members: Vec<Member>,
    /// The `m` that quorums are made for. It is raised only once every zone has as much parity.
    pub quorum_parity: u8,
    /// While there is one, every quorum must hold both with it and without it.
    pub change: Option<Change>,
    /// The zones or the quorums may not yet be what the level and the members call for.
    pub reshaping: bool,
    /// Where an unfinished scrub goes on.
    pub scrub: Option<ScrubCursor>,
    /// Writes that were accepted before the volume shrank may exceed a server by so many bytes.
    pub overdraft: u64,
    /// Where other mounts can reach the one that wrote this root.
    pub contact: Option<Contact>,
    pub contents: Contents,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contact {
    pub mount: u64,
    pub addresses: Vec<String>,
}

/// The part of a root that only a transaction changes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contents {
    pub pages: Vec<PageRef>,
    /// Belongs to the layer above.
    pub trees: Bytes,
    pub next_slab: u64,
    /// Stripes whose new image is in the staging slab, each at the row of its index here.
    pub staged: Vec<Staged>,
    /// Refills newer than their zone's entry in the table.
    pub refilled: BTreeMap<ZoneId, Stamp>,
    /// Every older write was flushed by each server that the root does not mark as behind.
    pub settled: Stamp,
    /// `None` if no record can be newer than this root.
    pub journal: Option<JournalRef>,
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    Active,
    /// It counts in quorums until its zones have moved away, and gets no new ones.
    Leaving,
    /// It becomes active once it has given its promise.
    Joining,
    Spare,
    Removed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct JournalRef {
    pub chain: Stamp,
    /// The first segment that is not committed.
    pub first: u64,
    /// The size of a segment's region on each server.
    pub blocks: u32,
}

/// A page of the zone table lies in the first zone that it describes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PageRef {
    pub host: Arc<Layout>,
    pub slot: SlotRef,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Staged {
    pub zone: ZoneId,
    pub row: u32,
    pub stamp: Stamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubCursor {
    pub zone: ZoneId,
    pub deep: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RootError {
    #[error(
        "the volume has format version {0}, and this program knows {FORMAT_VERSION}; upgrade raid5"
    )]
    Version(u32),
    #[error("the volume uses features {0:#x}, which this program does not know; upgrade raid5")]
    Features(u64),
    #[error("its root is damaged")]
    Damaged,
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

    /// Leaves only its number taken.
    pub fn remove(&mut self) {
        *self = Member {
            role: Role::Removed,
            uid: None,
            ..Member::new(ServerUid(0), String::new(), 0)
        };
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

impl Root {
    /// The first root of a volume.
    pub(crate) fn new(
        sealer: Sealer,
        level: Level,
        width: Option<usize>,
        members: Vec<Member>,
    ) -> Root {
        let stamp = Stamp { epoch: Epoch(1), counter: 0 };
        Root {
            stamp,
            sealer,
            level,
            width_limit: width.filter(|_| level != Level::One).unwrap_or(DEFAULT_MAX_WIDTH) as u8,
            members,
            quorum_parity: level.parity() as u8,
            change: None,
            reshaping: false,
            scrub: None,
            overdraft: 0,
            contact: None,
            contents: Contents { next_slab: FIRST_SLAB, settled: stamp, ..Contents::default() },
        }
    }

    pub fn seal(&self) -> SealedRoot {
        let rest = postcard::to_stdvec(self).expect("a root is plain data");
        let mut body = Vec::with_capacity(HEADER + rest.len());
        body.put_u32_le(FORMAT_VERSION);
        body.put_u64_le(KNOWN_FEATURES);
        body.put_u128_le(ChecksumKind::Xxh3.digest(&rest));
        body.put_slice(&rest);
        SealedRoot { stamp: self.stamp, body: body.into() }
    }

    pub fn unseal(sealed: &SealedRoot) -> Result<Root, RootError> {
        let (mut header, rest) = sealed.body.split_at_checked(HEADER).ok_or(RootError::Damaged)?;
        let (version, features) = (header.get_u32_le(), header.get_u64_le());
        if version != FORMAT_VERSION {
            return Err(RootError::Version(version));
        }
        if features & !KNOWN_FEATURES != 0 {
            return Err(RootError::Features(features & !KNOWN_FEATURES));
        }
        let intact = header.get_u128_le() == ChecksumKind::Xxh3.digest(rest);
        let root = postcard::from_bytes::<Root>(rest).ok();
        root.filter(|root| intact && root.stamp == sealed.stamp && root.is_sound())
            .ok_or(RootError::Damaged)
    }

    fn is_sound(&self) -> bool {
        let count =
            |roles: &[Role]| self.members.iter().filter(|it| roles.contains(&it.role)).count();
        let members = self.members.len();
        let sound_page = |page: &PageRef| page.host.is_sound(members) && page.host.holds(page.slot);
        let Geometry { level, width } = self.geometry();
        members <= MAX_NUMBERS
            && count(&[Role::Active, Role::Leaving, Role::Joining]) <= MAX_SERVERS
            && count(&[Role::Spare]) <= MAX_SPARES
            && Geometry::new(level, count(&[Role::Active]), Some(width.into())).is_ok()
            && self.has_sound_quorums()
            && self.contents.pages.iter().all(sound_page)
            && self.contents.journal.is_none_or(|journal| journal.blocks <= MAX_JOURNAL_BLOCKS)
    }

    pub fn member(&self, id: ServerId) -> &Member {
        &self.members[id.index()]
    }

    /// The servers in these roles, of which `Removed` is none. It does not borrow the root.
    pub fn in_roles(&self, roles: &[Role]) -> impl Iterator<Item = ServerId> + Clone + use<> {
        let (mut ids, mut count) = ([ServerId(0); MAX_SERVERS + MAX_SPARES], 0);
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
        self.in_roles(&[Role::Active, Role::Leaving, Role::Joining, Role::Spare])
    }

    /// The shape of new zones, while all the active servers have room.
    pub fn geometry(&self) -> Geometry {
        let limit = if self.level == Level::One { 2 } else { self.width_limit };
        Geometry {
            level: self.level,
            width: limit.min(self.in_roles(&[Role::Active]).count() as u8),
        }
    }

    /// A server whose newest root is this one has every write older than the result.
    pub fn complete_before(&self, id: ServerId) -> Stamp {
        match self.members.get(id.index()) {
            Some(member) if member.rebuild_from.is_none() => {
                let staged = self.contents.staged.iter().map(|staged| staged.stamp);
                staged.chain(member.behind_since).fold(self.contents.settled, Stamp::min)
            }
            _ => Stamp::ZERO,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    /// The server is active in this root, and was not in the one before.
    Admit(ServerId),
    /// The server is leaving in this root, and is removed in the next.
    Dismiss(ServerId),
    Parity(u8),
}

#[cfg(test)]
impl Root {
    /// An empty volume on servers of these sizes.
    pub(crate) fn sample(level: Level, sizes: &[u64]) -> Root {
        let member = |&size: &u64| Member::new(ServerUid(0), String::new(), size);
        let sealer = Sealer { volume: crate::block::VolumeId(0), checksum: ChecksumKind::Xxh3 };
        Root::new(sealer, level, None, sizes.iter().map(member).collect())
    }
}
