//! The bytes of a stream, as `docs/format.md` describes them. No I/O.
//!
//! The order of fields and variants is the format. The decoder trusts nothing, and returns only records
//! that are sound by themselves and come in their order.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_128;

use super::error::{BackupError, Result, insist};
use crate::block::{BLOCK_SIZE, VolumeId};
use crate::fs::record::{
    CHUNK_BLOCKS, CookieEntry, FIRST_COOKIE, FilePlace, GROUP, Gaps, Inode, InodeId, Key, Kind,
    MAX_FILE_BLOCKS, MAX_INLINE, MAX_INODE, MAX_NAME, MAX_SYMLINK, Mask, NameEntry, PREFIX, Period,
    Removed, SNAPSHOTS_NAME, SnapshotId, Table, Time, check_name, decode, keys,
};
use crate::protocol::codec::short_list;

const MAGIC: &[u8; 8] = b"raid5snd";
const VERSION: u32 = 1;
const PREAMBLE: usize = 12;
/// A length and its complement, so that a damaged length is not waited for.
const FRAME_HEAD: usize = 8;
const CHECKSUM: usize = 8;
const MAX_FRAME: usize = 1 << 20;
const MAX_KEY: usize = PREFIX + MAX_NAME + 2;
/// Of a snapshot's time, so that periods can be worked out from it.
const MAX_SECONDS: u64 = 1 << 40;
const MAX_VALUE: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    pub source: VolumeId,
    pub id: SnapshotId,
    pub name: Bytes,
    pub time: Time,
    pub period: Option<Period>,
    /// The snapshot that the records change, with its name.
    pub base: Option<(SnapshotId, Bytes)>,
    pub next_inode: u64,
    pub next_trash: u64,
    /// The records up to this key are left out, as the receiver has them.
    pub after: Option<Bytes>,
    /// These chunks come whole, whatever the base has.
    pub whole: Gaps,
    /// Those of the snapshot itself, if the sender has received it.
    pub gaps: Gaps,
}

/// Blocks that are the same as earlier ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Share {
    pub first: u8,
    pub count: u8,
    /// Otherwise they are in a chunk that has come before.
    pub is_of_base: bool,
    /// A file and its block.
    pub source: FilePlace,
}

/// What changes in a chunk. No block is in two of its parts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChunkChange {
    pub chunk: FilePlace,
    pub holes: Mask,
    pub reserved: Mask,
    /// The sender could not read these.
    pub lost: Mask,
    /// Nor these, which are as in the base. They stay as the receiver has them.
    pub unread: Mask,
    /// Their bytes follow the record, in its frame.
    pub written: Mask,
    #[serde(deserialize_with = "short_list")]
    pub shares: Vec<Share>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Record {
    Header(Box<Header>),
    Put(Bytes, Bytes),
    Delete(Bytes),
    Chunk(ChunkChange),
    End,
}

#[derive(Default)]
pub struct Encoder {
    /// Each frame's checksum is the seed of the next, so that none can be left out or moved.
    checksum: u64,
    bytes: Vec<u8>,
}

#[derive(Default)]
pub struct Decoder {
    checksum: u64,
    buffer: BytesMut,
    /// The bytes before `buffer`.
    position: u64,
    /// The last key, once the header has come.
    last: Option<Key>,
    has_ended: bool,
}

fn checksum(seed: u64, payload: &[u8]) -> u64 {
    XxHash3_128::oneshot_with_seed(seed, payload) as u64
}

impl Share {
    pub fn mask(&self) -> Mask {
        let bits = u32::from(self.first)..u32::from(self.first) + u32::from(self.count);
        bits.filter_map(|bit| Mask::checked_shl(1, bit)).sum::<Mask>()
    }
}

impl ChunkChange {
    pub fn of(chunk: FilePlace) -> ChunkChange {
        ChunkChange {
            chunk,
            holes: 0,
            reserved: 0,
            lost: 0,
            unread: 0,
            written: 0,
            shares: Vec::new(),
        }
    }

    pub fn key(&self) -> Key {
        Table::Chunk.numbered(self.chunk.0, self.chunk.1)
    }

    fn is_sound(&self) -> bool {
        let own = [self.holes, self.reserved, self.lost, self.unread, self.written];
        let mut parts = own.into_iter().chain(self.shares.iter().map(Share::mask));
        let is_sound = |share: &Share| {
            let (file, block) = share.source;
            let last = block.saturating_add(share.count.into()).saturating_sub(1);
            share.count > 0
                && share.mask().count_ones() == u32::from(share.count)
                && last < MAX_FILE_BLOCKS
                && (share.is_of_base || (file, last / CHUNK_BLOCKS) <= self.chunk)
        };
        is_inode(self.chunk.0)
            && self.chunk.1 < MAX_FILE_BLOCKS / CHUNK_BLOCKS
            && self.shares.iter().all(is_sound)
            && parts.try_fold(0, |all, part| (all & part == 0).then_some(all | part)).is_some()
    }
}

fn is_inode(id: InodeId) -> bool {
    id == InodeId::ROOT || (GROUP..MAX_INODE).contains(&id.0)
}

fn is_time(time: Time) -> bool {
    time.nanos < 1_000_000_000
}

fn is_sound_inode(id: InodeId, inode: Inode) -> bool {
    let most = if inode.kind == Kind::Symlink { MAX_SYMLINK as u64 } else { MAX_INLINE };
    let mut times =
        [inode.accessed, inode.modified, inode.changed].into_iter().chain(inode.extras.born);
    times.all(is_time)
        && inode.mode <= 0o7777
        && (inode.era, inode.next_child, inode.extras.project) == (0, 0, None)
        && (!inode.inline
            || (matches!(inode.kind, Kind::File | Kind::Symlink) && inode.size <= most))
        && (inode.kind == Kind::File || (inode.blocks == 0 && !inode.trimming))
        && (!inode.is_directory() || inode.trashed <= u32::from(inode.links == 0))
        && (FIRST_COOKIE..u64::MAX >> 1).contains(&inode.next_cookie)
        && (id != InodeId::ROOT || (inode.is_directory() && inode.links >= 2 && inode.parent == id))
}

/// Whether the tree can have such an entry. Without a `value`, only the key is judged.
fn is_entry(key: &[u8], value: Option<&[u8]>) -> bool {
    let (id, rest) = (keys::inode(key), keys::rest(key));
    let is_name =
        |name: &[u8]| check_name(name).is_ok() && (id != InodeId::ROOT || name != SNAPSHOTS_NAME);
    let is_child = |child| is_inode(child) && child != InodeId::ROOT;
    let Some(table) = Table::of_key(key).filter(|_| (PREFIX..=MAX_KEY).contains(&key.len())) else {
        return false;
    };
    let is_key = match table {
        Table::Inode | Table::Body | Table::Orphan => rest.is_empty(),
        Table::Name => is_name(rest),
        Table::Cookie => rest.len() == 8 && keys::number(key) >= FIRST_COOKIE,
        Table::Chunk | Table::Trash => rest.len() == 8,
        Table::Xattr => matches!(rest, [name @ .., 0, _] if !name.is_empty() && !name.contains(&0)),
        Table::Superblock => false,
    };
    let is_value = |value: &[u8]| match table {
        Table::Inode => Inode::decode(value).is_ok_and(|inode| is_sound_inode(id, inode)),
        Table::Name => decode(value).is_ok_and(|it: NameEntry| is_child(it.inode)),
        Table::Cookie => {
            decode(value).is_ok_and(|it: CookieEntry| is_child(it.inode) && is_name(&it.name))
        }
        Table::Trash => decode(value)
            .is_ok_and(|it: Removed| is_child(it.inode) && check_name(&it.name).is_ok()),
        Table::Body | Table::Xattr => true,
        Table::Orphan => value.is_empty(),
        Table::Chunk | Table::Superblock => false,
    };
    is_key
        && if table == Table::Trash { id == InodeId(0) } else { is_inode(id) }
        && value.is_none_or(|value| value.len() <= MAX_VALUE && is_value(value))
}

impl Header {
    fn is_sound(&self) -> bool {
        let names = [&self.name].into_iter().chain(self.base.iter().map(|(_, name)| name));
        names.into_iter().all(|name| check_name(name).is_ok())
            && is_time(self.time)
            && self.time.secs.unsigned_abs() < MAX_SECONDS
            && self.next_inode.is_multiple_of(GROUP)
            && (GROUP..MAX_INODE / 4).contains(&self.next_inode)
            && self.after.as_ref().is_none_or(|key| key.len() <= MAX_KEY)
            && self.whole.is_sound()
            && self.gaps.is_sound()
    }
}

impl Record {
    pub fn key(&self) -> Option<Key> {
        match self {
            Record::Put(key, _) | Record::Delete(key) => Some(key.to_vec()),
            Record::Chunk(change) => Some(change.key()),
            Record::Header(_) | Record::End => None,
        }
    }

    fn is_sound(&self, data: usize) -> bool {
        match self {
            Record::Chunk(change) => {
                change.is_sound() && data == change.written.count_ones() as usize * BLOCK_SIZE
            }
            _ if data > 0 => false,
            Record::Header(header) => header.is_sound(),
            Record::Put(key, value) => is_entry(key, Some(value)),
            Record::Delete(key) => is_entry(key, None),
            Record::End => true,
        }
    }
}

impl Encoder {
    pub fn new() -> Encoder {
        Encoder { checksum: 0, bytes: [&MAGIC[..], &VERSION.to_le_bytes()].concat() }
    }

    pub fn put(&mut self, record: &Record, blocks: &[Bytes]) {
        self.bytes.reserve(blocks.len() * BLOCK_SIZE);
        let head = self.bytes.len();
        self.bytes.put_bytes(0, FRAME_HEAD);
        postcard::to_io(record, &mut self.bytes).expect("records are plain data");
        blocks.iter().for_each(|block| self.bytes.put_slice(block));
        let (head, payload) = self.bytes[head..].split_at_mut(FRAME_HEAD);
        let length = payload.len() as u32;
        head.copy_from_slice([length, !length].map(u32::to_le_bytes).as_flattened());
        self.checksum = checksum(self.checksum, payload);
        self.bytes.put_u64_le(self.checksum);
    }

    pub fn waiting(&self) -> usize {
        self.bytes.len()
    }

    pub fn take(&mut self) -> Bytes {
        std::mem::take(&mut self.bytes).into()
    }
}

impl Decoder {
    pub fn feed(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// The bytes that it has been fed.
    pub fn length(&self) -> u64 {
        self.position + self.buffer.len() as u64
    }

    /// For when no more bytes come.
    pub fn finish(&self) -> Result<()> {
        if self.has_ended { Ok(()) } else { Err(BackupError::CutShort(self.length())) }
    }

    fn take_preamble(&mut self) -> Result<bool> {
        if !MAGIC.starts_with(&self.buffer[..self.buffer.len().min(MAGIC.len())]) {
            return Err(BackupError::NotAStream);
        }
        if self.buffer.len() < PREAMBLE {
            return Ok(false);
        }
        self.buffer.advance(MAGIC.len());
        self.position = PREAMBLE as u64;
        match self.buffer.get_u32_le() {
            VERSION => Ok(true),
            other => Err(BackupError::Version(other)),
        }
    }

    fn take_frame(&mut self) -> Result<Option<Bytes>> {
        if self.position == 0 && !self.take_preamble()? {
            return Ok(None);
        }
        let damaged = BackupError::Damaged(self.position);
        if self.has_ended && !self.buffer.is_empty() {
            return Err(damaged);
        }
        let Some(mut head) = self.buffer.get(..FRAME_HEAD) else { return Ok(None) };
        let (length, complement) = (head.get_u32_le(), head.get_u32_le());
        if length != !complement || length as usize > MAX_FRAME {
            return Err(damaged);
        }
        let size = FRAME_HEAD + length as usize + CHECKSUM;
        if self.buffer.len() < size {
            return Ok(None);
        }
        let mut frame = self.buffer.split_to(size).freeze().slice(FRAME_HEAD..);
        let payload = frame.split_to(length as usize);
        (self.checksum, self.position) =
            (checksum(self.checksum, &payload), self.position + size as u64);
        if frame.get_u64_le() == self.checksum { Ok(Some(payload)) } else { Err(damaged) }
    }

    /// The next record with its blocks, if all of that has been fed.
    pub fn take(&mut self) -> Result<Option<(Record, Bytes)>> {
        let Some(payload) = self.take_frame()? else { return Ok(None) };
        let decoded = postcard::take_from_bytes::<Record>(&payload).ok();
        let (record, data) = decoded
            .filter(|(record, data)| record.is_sound(data.len()))
            .ok_or(BackupError::Unsound("it has a malformed record"))?;
        let key = record.key();
        let is_in_order = match (&record, &self.last) {
            (Record::Header(_), last) => last.is_none(),
            (_, last) => {
                last.as_ref().is_some_and(|last| key.as_ref().is_none_or(|key| last < key))
            }
        };
        insist(is_in_order, "its records are out of order")?;
        (self.last, self.has_ended) = (Some(key.unwrap_or_default()), record == Record::End);
        Ok(Some((record, payload.slice_ref(data))))
    }
}

#[cfg(test)]
mod tests;
