//! The files that each keep one small record in a ring of slots.
//!
//! A slot is a checksum (16 bytes) over: a sequence number (8), a length (4), the record.

use bytes::{Buf, BufMut};
use twox_hash::XxHash3_128;

const CHECKSUM: usize = 16;
pub const SLOT_HEADER: usize = 28;

pub const IDENTITY: RingShape = RingShape { name: "raid5.identity", slots: 2, slot_size: 4096 };
pub const PROMISE: RingShape = RingShape { name: "raid5.promise", slots: 2, slot_size: 4096 };
pub const ROOTS: RingShape = RingShape { name: "raid5.roots", slots: 4, slot_size: 1 << 20 };
/// The path of the fast disk that has the journal.
pub const FAST_PATH: RingShape = RingShape { name: "raid5.fast", slots: 2, slot_size: 8192 };
/// On that disk: the stamp of the server's newest root, which tells an old copy from the real one.
pub const LAST_ROOT: RingShape = RingShape { name: "raid5.stamp", slots: 2, slot_size: 4096 };

#[derive(Clone, Copy)]
pub struct RingShape {
    pub name: &'static str,
    pub slots: u64,
    pub slot_size: usize,
}

impl RingShape {
    /// Where the record with this sequence number goes.
    pub fn offset(self, sequence: u64) -> u64 {
        sequence % self.slots * self.slot_size as u64
    }

    /// The bytes in use of the slot that starts with `header`, unless they are too many.
    pub fn used_bytes(self, header: &[u8; SLOT_HEADER]) -> Option<usize> {
        let length = SLOT_HEADER + (&header[SLOT_HEADER - 4..]).get_u32_le() as usize;
        (length <= self.slot_size).then_some(length)
    }
}

pub fn encode_slot(sequence: u64, record: &[u8]) -> Vec<u8> {
    let mut slot = vec![0; CHECKSUM];
    slot.put_u64_le(sequence);
    slot.put_u32_le(record.len() as u32);
    slot.put_slice(record);
    let checksum = XxHash3_128::oneshot(&slot[CHECKSUM..]);
    slot[..CHECKSUM].copy_from_slice(&checksum.to_le_bytes());
    slot
}

/// The sequence number and the record in the used bytes of a slot, if they are intact.
pub fn decode_slot(slot: &[u8]) -> Option<(u64, &[u8])> {
    let (mut header, record) = slot.split_at_checked(SLOT_HEADER)?;
    (header.get_u128_le() == XxHash3_128::oneshot(&slot[CHECKSUM..]))
        .then(|| (header.get_u64_le(), record))
}
