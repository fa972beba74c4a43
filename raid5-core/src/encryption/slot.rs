//! The volume key as the root holds it: sealed under a secret that the user keeps.

use std::{fmt, io};

use argon2::{Algorithm, Argon2, Params, Version};
use bytes::Bytes;
use ring::hkdf::{HKDF_SHA256, Salt};
use serde::{Deserialize, Serialize};

use super::{Sealed, Sealer, VolumeKey};
use crate::protocol::Key;

/// The second choice of RFC 9106, which fits a small machine.
const USUAL: Stretch = Stretch { kibibytes: 64 << 10, passes: 3, lanes: 4 };
/// A root cannot make a mount spend more.
const MOST: Stretch = Stretch { kibibytes: 1 << 20, passes: 16, lanes: 16 };

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Secret {
    Key(Key),
    Passphrase(String),
}

/// The order of the fields is the format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeySlot {
    /// `None` if the secret is a key.
    stretch: Option<Stretch>,
    salt: [u8; 32],
    sealed: Bytes,
    /// Tells the volume key from any other, and gives nothing of it away.
    fingerprint: [u8; 32],
}

/// What Argon2id spends on a passphrase.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Stretch {
    kibibytes: u32,
    passes: u32,
    lanes: u32,
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a secret")
    }
}

impl Secret {
    /// `None` if it is of the other kind, or the costs are out of bounds.
    fn sealer(&self, stretch: Option<Stretch>, salt: &[u8]) -> Option<Sealer> {
        let mut key = [0; 32];
        match (self, stretch) {
            (Secret::Key(secret), None) => {
                let root = Salt::new(HKDF_SHA256, salt).extract(&secret.derive("key slot"));
                root.expand(&[], HKDF_SHA256).ok()?.fill(&mut key).ok()?
            }
            (Secret::Passphrase(text), Some(Stretch { kibibytes, passes, lanes }))
                if kibibytes <= MOST.kibibytes && passes <= MOST.passes && lanes <= MOST.lanes =>
            {
                let costs = Params::new(kibibytes, passes, lanes, None).ok()?;
                Argon2::new(Algorithm::Argon2id, Version::V0x13, costs)
                    .hash_password_into(text.as_bytes(), salt, &mut key)
                    .ok()?
            }
            _ => return None,
        }
        Some(Sealer::new(key))
    }
}

fn fingerprint(key: &VolumeKey) -> [u8; 32] {
    key.0.key.derive("fingerprint")
}

impl KeySlot {
    /// With a passphrase this takes a good part of a second, as does `open`.
    pub fn new(key: &VolumeKey, secret: &Secret) -> io::Result<KeySlot> {
        let (stretch, salt) =
            (matches!(secret, Secret::Passphrase(_)).then_some(USUAL), Key::generate()?.0);
        let sealer = secret.sealer(stretch, &salt).ok_or(io::ErrorKind::OutOfMemory)?;
        let sealed = sealer.seal(Sealed::VolumeKey, &key.0.key.0);
        Ok(KeySlot { stretch, salt, sealed, fingerprint: fingerprint(key) })
    }

    pub fn open(&self, secret: &Secret) -> Option<VolumeKey> {
        let key = secret.sealer(self.stretch, &self.salt)?.open(Sealed::VolumeKey, &self.sealed)?;
        Some(VolumeKey::new(Key(key[..].try_into().ok()?)))
    }

    pub fn takes_passphrase(&self) -> bool {
        self.stretch.is_some()
    }

    pub fn holds(&self, key: &VolumeKey) -> bool {
        self.fingerprint == fingerprint(key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn secrets() -> [Secret; 4] {
        let phrase = |text: &str| Secret::Passphrase(text.to_owned());
        [
            Secret::Key(Key([1; 32])),
            Secret::Key(Key([2; 32])),
            phrase("right horse"),
            phrase("Right horse"),
        ]
    }

    #[test]
    fn only_its_own_secret_opens_a_slot() {
        let key = VolumeKey::generate().unwrap();
        for own in secrets().iter().step_by(2) {
            let slot = KeySlot::new(&key, own).unwrap();
            assert!(!slot.holds(&VolumeKey::generate().unwrap()));
            for secret in secrets() {
                assert_eq!(
                    slot.open(&secret).map(|key| slot.holds(&key)),
                    (secret == *own).then_some(true)
                );
            }
        }
    }

    /// A new slot is random, so the samples are opened rather than made again.
    #[test]
    fn slots_are_pinned() {
        let samples = Vec::from_iter(include_str!("../../golden/key-slots.txt").lines());
        let [key, _, passphrase, _] = secrets();
        for (sample, secret) in [(samples[0], key), (samples[1], passphrase)] {
            let digits = sample.split_once(": ").unwrap().1;
            let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
            let bytes = Vec::from_iter((0..digits.len()).step_by(2).map(byte));
            let slot: KeySlot = postcard::from_bytes(&bytes).unwrap();
            assert_eq!(postcard::to_stdvec(&slot).unwrap(), bytes);
            let opened = slot.open(&secret).unwrap();
            assert!(slot.holds(&opened) && opened.0.key == Key([9; 32]));
        }
    }

    #[test]
    fn slot_cannot_ask_for_endless_work() {
        let [.., secret] = secrets();
        let huge = [
            Stretch { kibibytes: u32::MAX, ..USUAL },
            Stretch { passes: u32::MAX, ..USUAL },
            Stretch { lanes: 0, ..USUAL },
        ];
        assert!(huge.into_iter().all(|stretch| secret.sealer(Some(stretch), &[0; 32]).is_none()));
    }
}
