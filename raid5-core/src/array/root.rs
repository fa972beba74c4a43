//! The root: the one record from which all of a volume is reached.
//!
//! Encoded as the format version (4 bytes), the feature flags (8), an xxh3-128 of the rest (16),
//! and the rest in postcard.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize};

use super::geometry::{self, Geometry};
use super::layout::{Layout, SlotRef};
use super::{ServerId, ZoneId};
use crate::block::{ChecksumKind, Sealer, Stamp};
use crate::protocol::{MAX_JOURNAL_BLOCKS, SealedRoot, ServerUid};

pub const FORMAT_VERSION: u32 = 1;
const KNOWN_FEATURES: u64 = 0;
const HEADER: usize = 28;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Root {
    pub stamp: Stamp,
    pub sealer: Sealer,
    pub geometry: Geometry,
    pub members: Vec<Member>,
    /// Where an unfinished scrub goes on.
    pub scrub: Option<ScrubCursor>,
    /// How far a server has shrunk. Writes accepted before that may still take so many bytes of it.
    pub overdraft: u64,
    pub contents: Contents,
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

impl Root {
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
        let (Geometry { level, width }, members) = (self.geometry, self.members.len());
        let sound_page = |page: &PageRef| page.host.is_sound(members) && page.host.holds(page.slot);
        Geometry::new(level, members, Some(width.into())).is_ok()
            && self.contents.pages.iter().all(sound_page)
            && self.contents.journal.is_none_or(|journal| journal.blocks <= MAX_JOURNAL_BLOCKS)
    }

    pub fn ids(&self) -> impl Iterator<Item = ServerId> + Clone + use<> {
        (0..self.members.len() as u16).map(ServerId)
    }

    pub fn parity(&self) -> usize {
        self.geometry.level.parity()
    }

    pub fn root_quorum(&self) -> usize {
        geometry::root_quorum(self.members.len(), self.parity())
    }

    pub fn takeover_quorum(&self) -> usize {
        let lost = self.members.iter().filter(|member| member.uid.is_none()).count();
        geometry::takeover_quorum(self.members.len(), self.parity(), lost)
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
