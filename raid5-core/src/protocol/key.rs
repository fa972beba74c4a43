//! The secret that the machines of a volume share, and its text in a key file.

use std::fmt;
use std::io;
use std::str::FromStr;

use ring::hkdf::{HKDF_SHA256, Salt};
use ring::rand::{SecureRandom, SystemRandom};

const SECRET_SIZE: usize = 32;
const ID_SIZE: usize = 4;

#[derive(Clone, PartialEq, Eq)]
pub struct Key([u8; SECRET_SIZE]);

/// It never quotes the text, which may be most of a secret.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("it is not a raid5 key, which starts with {:?}", Key::PREFIX)]
    NotAKey,
    #[error("the key is cut short or altered")]
    Damaged,
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

impl Key {
    pub const PREFIX: &str = "raid5-key-1:";

    pub fn generate() -> io::Result<Key> {
        let mut secret = [0; SECRET_SIZE];
        let filled = SystemRandom::new().fill(&mut secret);
        filled.map_err(|_| io::Error::other("the kernel gives no random bytes"))?;
        Ok(Key(secret))
    }

    /// A secret for one purpose, which tells nothing of those for other purposes.
    pub(super) fn derive(&self, purpose: &str) -> [u8; SECRET_SIZE] {
        let mut derived = [0; SECRET_SIZE];
        let root = Salt::new(HKDF_SHA256, Key::PREFIX.as_bytes()).extract(&self.0);
        root.expand(&[purpose.as_bytes()], HKDF_SHA256)
            .and_then(|output| output.fill(&mut derived))
            .expect("the output is as long as the hash");
        derived
    }

    /// A short public name, by which people can compare keys.
    pub fn id(&self) -> String {
        hex(&self.derive("id")[..ID_SIZE])
    }

    /// The line of a key file. It ends with the id, so that a damaged copy is known for one.
    pub fn reveal(&self) -> String {
        format!("{}{}:{}", Key::PREFIX, hex(&self.0), self.id())
    }
}

impl FromStr for Key {
    type Err = KeyError;

    /// Ignores case and white space, so that a key survives being pasted and wrapped.
    fn from_str(text: &str) -> Result<Key, KeyError> {
        let text = text.split_whitespace().collect::<String>().to_ascii_lowercase();
        let digits = text.strip_prefix(Key::PREFIX).ok_or(KeyError::NotAKey)?;
        let mut key = Key([0; SECRET_SIZE]);
        for (index, byte) in key.0.iter_mut().enumerate() {
            let pair = digits.get(2 * index..2 * index + 2);
            *byte =
                pair.and_then(|pair| u8::from_str_radix(pair, 16).ok()).ok_or(KeyError::Damaged)?;
        }
        if key.reveal() == text { Ok(key) } else { Err(KeyError::Damaged) }
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "key {}", self.id())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Computed apart from this code, with Python's `hmac`. A change would lock out every volume.
    #[test]
    fn derivation_is_hkdf_sha256() {
        assert_eq!(Key([7; SECRET_SIZE]).id(), "7bdf4526");
    }

    #[test]
    fn any_changed_or_missing_letter_is_noticed() {
        let text = Key([7; SECRET_SIZE]).reveal();
        assert_eq!(text.parse(), Ok(Key([7; SECRET_SIZE])));
        for index in Key::PREFIX.len()..text.len() {
            assert_eq!(text[..index].parse::<Key>(), Err(KeyError::Damaged));
            for letter in ["0", "1", "é"].into_iter().filter(|new| *new != &text[index..=index]) {
                let changed = format!("{}{letter}{}", &text[..index], &text[index + 1..]);
                assert_eq!(changed.parse::<Key>(), Err(KeyError::Damaged));
            }
        }
    }
}
