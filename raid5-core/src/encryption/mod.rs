//! What keeps a volume's contents from its servers. No I/O, but for random numbers.
//!
//! Invariants:
//! - The volume key leaves a mount only inside a [`KeySlot`].
//! - Each purpose has a key of its own, derived from the volume key.
//! - A sealed record has a random nonce, as stamps repeat when all servers are restored from a copy.

mod slot;
mod xts;

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use chacha20poly1305::aead::{Aead, Payload};
use chacha20poly1305::{KeyInit, XChaCha20Poly1305, XNonce};
use serde::Serialize;

use crate::block::{Birth, Position, Stamp};
use crate::protocol::{Key, Security};
pub use slot::{KeySlot, Secret};
use xts::Xts;

const NONCE_SIZE: usize = 24;

/// The random key that a volume gets when it is made, and keeps.
#[derive(Clone)]
pub struct VolumeKey(Arc<Keys>);

struct Keys {
    key: Key,
    blocks: Xts,
    records: Sealer,
}

/// What a sealed record is, and opens as. This is its associated data, so the order of the variants is the format.
#[derive(Clone, Copy, Serialize)]
pub enum Sealed {
    VolumeKey,
    Superblock,
    JournalRecord { chain: Stamp, segment: u64, index: u32, closes: bool, follows_commit: bool },
    Extension(u16),
}

impl Sealed {
    fn bytes(self) -> Vec<u8> {
        postcard::to_stdvec(&self).expect("it is plain data")
    }
}

/// A sealed record is its nonce, its ciphertext and its tag.
struct Sealer(XChaCha20Poly1305);

impl Sealer {
    fn new(key: [u8; 32]) -> Sealer {
        Sealer(XChaCha20Poly1305::new(&key.into()))
    }

    fn seal(&self, kind: Sealed, msg: &[u8]) -> Bytes {
        let random = Key::generate().expect("the kernel gives random bytes once it has booted");
        let nonce: [u8; NONCE_SIZE] = *random.0.first_chunk().expect("a key is longer");
        let sealed = self.0.encrypt(&nonce.into(), Payload { msg, aad: &kind.bytes() });
        [&nonce[..], &sealed.expect("no record is as long as 256 GiB")].concat().into()
    }

    fn open(&self, kind: Sealed, sealed: &[u8]) -> Option<Bytes> {
        let (nonce, msg) = sealed.split_first_chunk::<NONCE_SIZE>()?;
        let plain = self.0.decrypt(&XNonce::from(*nonce), Payload { msg, aad: &kind.bytes() });
        plain.ok().map(Bytes::from)
    }
}

/// 48 bits of the address, 32 of the epoch and 48 of the counter. A move or a refill changes none of them.
fn tweak(Position(block): Position, Birth(birth): Birth) -> u128 {
    u128::from(block % (1 << 48))
        | u128::from(birth.epoch.0) << 48
        | u128::from(birth.counter) << 80
}

impl VolumeKey {
    pub fn generate() -> io::Result<VolumeKey> {
        Key::generate().map(VolumeKey::new)
    }

    fn new(key: Key) -> VolumeKey {
        let blocks = Xts::new(key.derive("block data"), key.derive("block tweak"));
        VolumeKey(Arc::new(Keys { blocks, records: Sealer::new(key.derive("records")), key }))
    }

    pub fn encrypt(&self, block: &[u8], position: Position, birth: Birth) -> Bytes {
        self.0.blocks.encrypt(block, tweak(position, birth)).into()
    }

    pub fn decrypt(&self, block: &[u8], position: Position, birth: Birth) -> Bytes {
        self.0.blocks.decrypt(block, tweak(position, birth)).into()
    }

    pub fn seal(&self, kind: Sealed, record: &[u8]) -> Bytes {
        self.0.records.seal(kind, record)
    }

    /// `None` unless this key sealed exactly these bytes.
    pub fn open(&self, kind: Sealed, sealed: &[u8]) -> Option<Bytes> {
        self.0.records.open(kind, sealed)
    }

    /// For connections between mounts. They carry plain text, so the servers' key must not open them.
    pub fn between_mounts(&self) -> Security {
        Security::with_key(Key(self.0.key.derive("mounts")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::block::{BLOCK_SIZE, ChecksumKind, Epoch};

    fn birth(epoch: u32, counter: u64) -> Birth {
        Birth(Stamp { epoch: Epoch(epoch), counter })
    }

    #[test]
    fn equal_blocks_differ_by_place_birth_and_volume() {
        let (key, other) = (VolumeKey::new(Key([1; 32])), VolumeKey::new(Key([2; 32])));
        let block = [0; BLOCK_SIZE];
        let cases = [
            (&key, 1, 1, 1),
            (&key, 1 << 40, 1, 1),
            (&key, 1, 2, 1),
            (&key, 1, 1, 2),
            (&other, 1, 1, 1),
        ];
        let stored = cases.map(|(key, place, epoch, counter)| {
            let stored = key.encrypt(&block, Position(place), birth(epoch, counter));
            assert_eq!(key.decrypt(&stored, Position(place), birth(epoch, counter)), block[..]);
            stored
        });
        assert_eq!(std::collections::BTreeSet::from_iter(&stored).len(), cases.len());
    }

    #[test]
    fn sealed_record_opens_only_whole_and_as_its_own_kind() {
        let key = VolumeKey::new(Key([1; 32]));
        let sealed = key.seal(Sealed::Superblock, b"secret");
        assert_ne!(sealed, key.seal(Sealed::Superblock, b"secret"));
        assert_eq!(key.open(Sealed::Superblock, &sealed).unwrap(), "secret");
        assert_eq!(key.open(Sealed::Extension(1), &sealed), None);
        assert_eq!(VolumeKey::new(Key([2; 32])).open(Sealed::Superblock, &sealed), None);
        for at in 0..sealed.len() {
            let mut altered = sealed.to_vec();
            altered[at] ^= 1;
            assert_eq!(key.open(Sealed::Superblock, &altered), None);
            assert_eq!(key.open(Sealed::Superblock, &sealed[..at]), None);
        }
    }

    #[test]
    fn stored_block_is_pinned() {
        let stored = VolumeKey::new(Key([1; 32])).encrypt(
            &[7; BLOCK_SIZE],
            Position(5 << 20 | 9),
            birth(3, 77),
        );
        assert_eq!(ChecksumKind::Xxh3.digest(&stored), 139224296479691694559750780984604678964);
    }
}
