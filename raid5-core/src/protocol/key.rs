//! The secret that the machines of a volume share, and its text in a key file.

use std::str::FromStr;
use std::{fmt, io};

use ring::hkdf::{HKDF_SHA256, Salt};
use ring::rand::{SecureRandom, SystemRandom};
use serde::{Deserialize, Serialize};

const SECRET_SIZE: usize = 32;
const ID_SIZE: usize = 4;
const MAX_KEYS: usize = 8;

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key(pub(crate) [u8; SECRET_SIZE]);

/// The keys of a key file: one, or more while the key is being changed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Keyring(Vec<Key>);

/// It never quotes the text, which may be most of a secret.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("it is not a raid5 key, which starts with {:?}", Key::PREFIX)]
    NotAKey,
    #[error("the key is cut short or altered")]
    Damaged,
    #[error("a key file holds at most {MAX_KEYS} keys")]
    TooMany,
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
    pub(crate) fn derive(&self, purpose: &str) -> [u8; SECRET_SIZE] {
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

impl Keyring {
    /// Never empty.
    pub fn keys(&self) -> &[Key] {
        &self.0
    }

    /// Reads keys that follow one another. An error comes with the offset of the key at fault.
    pub fn parse(text: &str) -> Result<Keyring, (usize, KeyError)> {
        // Comments become as many spaces, so that the offsets stay.
        let blank = |line: &str| {
            if line.trim_start().starts_with('#') {
                " ".repeat(line.len())
            } else {
                line.to_owned()
            }
        };
        let text: String = text.split_inclusive('\n').map(blank).collect();
        // No key has this letter but at its start, however it has been wrapped.
        let first = text.len() - text.trim_start().len();
        let later = text.match_indices(['r', 'R']).map(|(at, _)| at).filter(|at| *at > first);
        let starts = Vec::from_iter([first].into_iter().chain(later).chain([text.len()]));
        let parse = |(count, ends): (usize, &[usize])| {
            let key = if count < MAX_KEYS {
                text[ends[0]..ends[1]].parse()
            } else {
                Err(KeyError::TooMany)
            };
            key.map_err(|error| (ends[0], error))
        };
        starts.windows(2).enumerate().map(parse).collect::<Result<_, _>>().map(Keyring)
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
    fn file_holds_several_keys_and_the_one_at_fault_is_named() {
        let keys = [7, 8].map(|byte| Key([byte; SECRET_SIZE]));
        let text = format!(
            "\n{}\r\n# for the café\n{}",
            keys[0].reveal(),
            keys[1].reveal().to_uppercase()
        );
        assert_eq!(Keyring::parse(&text).unwrap().keys(), keys);
        let second = text.find('R').unwrap();
        assert_eq!(Keyring::parse(&text[..text.len() - 1]), Err((second, KeyError::Damaged)));
        assert_eq!(Keyring::parse(""), Err((0, KeyError::NotAKey)));
        assert_eq!(Keyring::parse(&text.repeat(5)).unwrap_err().1, KeyError::TooMany);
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
