//! The root: the one record from which all of a volume is reached.
//!
//! Encoded as the format version (4 bytes), the features in use (8), an xxh3-128 of the rest (16),
//! and the rest in postcard: the key slot if the volume is encrypted, the root, and then its extensions if it has any.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize};

use super::address::{ServerId, ZoneId};
use super::config::{ArrayConfig, MAX_NUMBERS, MAX_SPARES, Role};
use super::extensions::Extension;
use super::geometry::Geometry;
use super::layout::{FIRST_SLAB, Layout, SlotRef};
use crate::block::{ChecksumKind, Epoch, Stamp};
use crate::protocol::{EncodedRoot, Features, MAX_JOURNAL_BLOCKS};

pub const FORMAT_VERSION: u32 = 1;

const HEADER: usize = 28;
/// Stored among the features, so that a release that cannot decrypt keeps out. No upgrade turns it on.
const ENCRYPTED: Features = Features(1 << 63);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Root {
    pub stamp: Stamp,
    pub config: ArrayConfig,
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

impl Root {
    /// The first root of a volume.
    pub fn new(config: ArrayConfig) -> Root {
        let stamp = Stamp { epoch: Epoch(1), counter: 0 };
        let contents = Contents { next_slab: FIRST_SLAB, settled: stamp, ..Contents::default() };
        Root { stamp, config, contents }
    }

    pub fn encode(&self) -> EncodedRoot {
        let (rest, features) = match &self.config.key_slot {
            Some(slot) => (postcard::to_stdvec(&(slot, self)), self.config.features | ENCRYPTED),
            None => (postcard::to_stdvec(self), self.config.features),
        };
        let mut rest = rest.expect("a root is plain data");
        let mut extensions = self.config.extensions.clone();
        extensions.set(Extension::Machines, &self.config.machines);
        if !extensions.is_empty() {
            rest = postcard::to_extend(&extensions, rest).expect("so are these");
        }
        let mut body = Vec::with_capacity(HEADER + rest.len());
        body.put_u32_le(FORMAT_VERSION);
        body.put_u64_le(features.0);
        body.put_u128_le(ChecksumKind::Xxh3.digest(&rest));
        body.put_slice(&rest);
        EncodedRoot { stamp: self.stamp, body: body.into() }
    }

    pub fn decode(encoded: &EncodedRoot) -> Result<Root, RootError> {
        let (mut header, rest) = encoded.body.split_at_checked(HEADER).ok_or(RootError::Damaged)?;
        let (version, features) = (header.get_u32_le(), Features(header.get_u64_le()));
        if version != FORMAT_VERSION {
            return Err(RootError::Version(version));
        }
        let (is_encrypted, features) = (features.contains(ENCRYPTED), features - ENCRYPTED);
        if !Features::KNOWN.contains(features) {
            return Err(RootError::Features((features - Features::KNOWN).0));
        }
        let intact = header.get_u128_le() == ChecksumKind::Xxh3.digest(rest);
        let (key_slot, rest) = match is_encrypted {
            true => postcard::take_from_bytes(rest)
                .map(|(slot, rest)| (Some(slot), rest))
                .or(Err(RootError::Damaged))?,
            false => (None, rest),
        };
        let (mut root, end) =
            postcard::take_from_bytes::<Root>(rest).or(Err(RootError::Damaged))?;
        (root.config.features, root.config.key_slot) = (features, key_slot);
        root.config.extensions = postcard::from_bytes(end).unwrap_or_default();
        root.config.machines =
            root.config.extensions.take(Extension::Machines).ok_or(RootError::Damaged)?;
        Some(root)
            .filter(|root| intact && root.stamp == encoded.stamp && root.is_sound())
            .ok_or(RootError::Damaged)
    }

    fn is_sound(&self) -> bool {
        let count = |roles: &[Role]| {
            self.config.members.iter().filter(|it| roles.contains(&it.role)).count()
        };
        let members = self.config.members.len();
        let sound_page = |page: &PageRef| page.host.is_sound(members) && page.host.holds(page.slot);
        let (config, active) = (&self.config, count(&[Role::Active]));
        members <= MAX_NUMBERS
            && count(&[Role::Active, Role::Leaving, Role::Joining]) <= config.max_servers()
            && count(&[Role::Witness]) <= 1
            && count(&[Role::Spare]) <= MAX_SPARES
            && Geometry::new(config.level, active, Some(config.allowed_width().min(active))).is_ok()
            && self.config.has_sound_quorums()
            && self.contents.pages.iter().all(sound_page)
            && self.contents.journal.is_none_or(|journal| journal.blocks <= MAX_JOURNAL_BLOCKS)
    }

    /// A server whose newest root is this one has every write older than the result.
    pub fn complete_before(&self, id: ServerId) -> Stamp {
        match self.config.members.get(id.index()) {
            Some(member) if member.rebuild_from.is_none() => {
                let staged = self.contents.staged.iter().map(|staged| staged.stamp);
                staged.chain(member.behind_since).fold(self.contents.settled, Stamp::min)
            }
            _ => Stamp::ZERO,
        }
    }
}
