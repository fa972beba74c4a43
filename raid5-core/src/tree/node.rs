//! A node as it is stored, searched in place.
//!
//! The level (1 byte), the number of entries (2), and the entries. Each has the lengths of its
//! key, extents and bytes (2 each), then those three. An extent is its first block (8), its
//! length (4) and its birth (12). Numbers are little-endian, and zeros fill the last block.

use bytes::{Buf, BufMut, Bytes};

use super::{Entry, Value};
use crate::block::{BLOCK_SIZE, Birth, Stamp};
use crate::format::{Extent, VirtualBlock};

/// The most blocks in a node.
pub const NODE_BLOCKS: usize = 4;
const HEADER: usize = 3;
/// Room for entries in a node.
pub const CAPACITY: usize = NODE_BLOCKS * BLOCK_SIZE - HEADER;
/// The largest encoded entry. Three fit a node.
pub const MAX_ENTRY_SIZE: usize = CAPACITY / 3;
const ENTRY_HEADER: usize = 6;
const EXTENT_SIZE: usize = 24;
const MAX_EXTENT_BLOCKS: u32 = 1 << 16;
const MAX_LEVEL: u8 = 32;

pub struct Node {
    bytes: Bytes,
    offsets: Vec<u16>,
}

pub fn entry_size(key: usize, extents: usize, bytes: usize) -> usize {
    ENTRY_HEADER + key + extents * EXTENT_SIZE + bytes
}

/// The lengths in bytes of the key, extents and bytes of the entry at the front of `bytes`.
fn lengths(mut bytes: &[u8]) -> [usize; 3] {
    [1, EXTENT_SIZE, 1].map(|unit| usize::from(bytes.get_u16_le()) * unit)
}

impl Node {
    /// `entries` are in order, and fit.
    pub fn encode(level: u8, entries: &[Entry]) -> Node {
        let (mut bytes, mut offsets) = (Vec::with_capacity(HEADER + CAPACITY), Vec::new());
        bytes.put_u8(level);
        bytes.put_u16_le(entries.len() as u16);
        for Entry { key, value } in entries {
            offsets.push(bytes.len() as u16);
            for length in [key.len(), value.extents.len(), value.bytes.len()] {
                bytes.put_u16_le(length as u16);
            }
            bytes.put_slice(key);
            for extent in &value.extents {
                bytes.put_u64_le(extent.start.0);
                bytes.put_u32_le(extent.len);
                bytes.put_slice(&extent.birth.0.to_bytes());
            }
            bytes.put_slice(&value.bytes);
        }
        assert!(!entries.is_empty() && bytes.len() <= HEADER + CAPACITY);
        bytes.resize(bytes.len().next_multiple_of(BLOCK_SIZE), 0);
        bytes.shrink_to_fit();
        Node { bytes: bytes.into(), offsets }
    }

    pub fn decode(bytes: Bytes) -> Option<Node> {
        let mut header = bytes.get(..HEADER).filter(|_| bytes.len() <= HEADER + CAPACITY)?;
        let (level, count) = (header.get_u8(), header.get_u16_le());
        let (mut offsets, mut end) = (Vec::new(), HEADER);
        for _ in 0..count {
            offsets.push(end as u16);
            let size =
                ENTRY_HEADER + lengths(bytes.get(end..end + ENTRY_HEADER)?).iter().sum::<usize>();
            end = Some(end + size).filter(|end| *end <= bytes.len() && size <= MAX_ENTRY_SIZE)?;
        }
        let node = Node { bytes, offsets };
        let sound = |index: usize| {
            let extents = node.extents(index);
            (index == 0 || node.key(index - 1) < node.key(index))
                && extents.iter().all(|extent| (1..=MAX_EXTENT_BLOCKS).contains(&extent.len))
                && (level == 0 || is_node_pointer(&extents))
        };
        (count > 0 && level <= MAX_LEVEL && (0..node.count()).all(sound)).then_some(node)
    }

    /// Whether a mount that read this node from the servers would accept it.
    pub fn decodes_again(&self) -> bool {
        Node::decode(self.bytes.clone()).is_some_and(|read| read.offsets == self.offsets)
    }

    pub fn level(&self) -> u8 {
        self.bytes[0]
    }

    pub fn count(&self) -> usize {
        self.offsets.len()
    }

    pub fn size(&self) -> usize {
        self.bytes.len() + self.offsets.len() * 2
    }

    pub fn blocks(&self) -> impl Iterator<Item = Bytes> {
        self.bytes.chunks(BLOCK_SIZE).map(|block| self.bytes.slice_ref(block))
    }

    fn parts_at(&self, offset: u16) -> [&[u8]; 3] {
        let (header, mut rest) = self.bytes[offset.into()..].split_at(ENTRY_HEADER);
        lengths(header).map(|length| rest.split_off(..length).expect("checked when decoded"))
    }

    /// The first of the parts. A search needs no other.
    fn key_at(&self, offset: u16) -> &[u8] {
        let entry = &self.bytes[offset.into()..];
        &entry[ENTRY_HEADER..][..u16::from_le_bytes([entry[0], entry[1]]).into()]
    }

    pub fn key(&self, index: usize) -> &[u8] {
        self.key_at(self.offsets[index])
    }

    pub fn extents(&self, index: usize) -> Vec<Extent> {
        let extent = |mut bytes: &[u8]| Extent {
            start: VirtualBlock(bytes.get_u64_le()),
            len: bytes.get_u32_le(),
            birth: Birth(Stamp::take(&mut bytes)),
        };
        self.parts_at(self.offsets[index])[1].chunks(EXTENT_SIZE).map(extent).collect()
    }

    pub fn value(&self, index: usize) -> Value {
        Value {
            bytes: self.bytes.slice_ref(self.parts_at(self.offsets[index])[2]),
            extents: self.extents(index),
        }
    }

    /// Where in the node an entry's bytes begin.
    pub fn value_offset(&self, index: usize) -> usize {
        let [key, extents, _] = self.parts_at(self.offsets[index]);
        usize::from(self.offsets[index]) + ENTRY_HEADER + key.len() + extents.len()
    }

    pub fn shared_key(&self, index: usize) -> Bytes {
        self.bytes.slice_ref(self.key(index))
    }

    pub fn entry(&self, index: usize) -> Entry {
        Entry { key: self.shared_key(index), value: self.value(index) }
    }

    /// The index of `key`, or where it would go.
    pub fn search(&self, key: &[u8]) -> Result<usize, usize> {
        self.offsets.binary_search_by(|offset| self.key_at(*offset).cmp(key))
    }

    /// Where a scan from `key` begins: in a branch, the child whose range has the key.
    pub fn start_of(&self, key: &[u8]) -> usize {
        self.search(key).unwrap_or_else(|after| after.saturating_sub((self.level() > 0).into()))
    }
}

pub fn is_node_pointer(extents: &[Extent]) -> bool {
    (1..=NODE_BLOCKS as u64).contains(&extents.iter().map(|extent| u64::from(extent.len)).sum())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::golden::{Golden, birth};

    #[test]
    fn node_with_keys_out_of_order_does_not_pass_for_sound() {
        let node = |keys: [&'static str; 2]| {
            Node::encode(0, &keys.map(|key| Entry { key: key.into(), value: Value::default() }))
        };
        assert!(node(["a", "b"]).decodes_again() && !node(["b", "a"]).decodes_again());
    }

    #[test]
    fn stored_bytes_stay() {
        let extents = vec![Extent { start: VirtualBlock(1 << 33), len: 3, birth: birth(4) }];
        let entry = Entry { key: "key".into(), value: Value { bytes: "value".into(), extents } };
        let (node, mut golden) = (Node::encode(2, &[entry]), Golden::default());
        assert_eq!(node.bytes.len(), BLOCK_SIZE);
        golden.bytes("node", &node.bytes[..64]);
        golden.assert_pinned(include_str!("../../golden/tree.txt"));
    }
}
