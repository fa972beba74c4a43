//! The secret of an encrypted volume, from a file or from the terminal.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};

use super::file::Config;
use super::program::UsageError;
use super::text;
use crate::encryption::{KeySlot, Secret, VolumeKey};
use crate::protocol::{Key, Keyring};

/// In characters.
const PASSPHRASE_LENGTHS: std::ops::RangeInclusive<usize> = 8..=512;
const TRIES: usize = 3;

/// What the user has said of a volume's encryption.
#[derive(Clone, Debug, Default)]
pub struct Encryption {
    /// A volume that is not encrypted is refused. A server could otherwise put one in the other's place.
    pub is_required: bool,
    /// An absolute path. Without one, the terminal is asked.
    pub key_file: Option<PathBuf>,
}

impl Encryption {
    /// The flag's file wins over that of the configuration.
    pub fn of(flag: Option<&Path>, config: &Config) -> Result<Encryption> {
        let is_configured = config.encrypted || config.volume_key_file.is_some();
        let key_file =
            flag.or(config.volume_key_file.as_deref()).map(std::path::absolute).transpose()?;
        Ok(Encryption { is_required: flag.is_some() || is_configured, key_file })
    }

    /// For a new volume, if that is to be encrypted. `check` may refuse the secret.
    pub fn new_key_slot(&self, check: impl Fn(&Secret) -> Result<()>) -> Result<Option<KeySlot>> {
        if !self.is_required {
            return Ok(None);
        }
        let secret = new_secret(self.key_file.as_deref())?;
        check(&secret)?;
        Ok(Some(KeySlot::new(&VolumeKey::generate()?, &secret)?))
    }

    pub fn unlock(&self, slot: &KeySlot) -> Result<VolumeKey> {
        let kind = if slot.takes_passphrase() { "passphrase" } else { "key" };
        if let Some(path) = &self.key_file {
            return slot.open(&read_secret(path)?).ok_or_else(|| {
                anyhow!("{path:?} does not hold this volume's {kind}, which may have been changed; name another file with --volume-key-file, or as `volume_key_file` in the configuration")
            });
        }
        if !slot.takes_passphrase() {
            bail!("the volume is encrypted; name its key with --volume-key-file");
        }
        for attempt in 0..TRIES {
            let prompt = if attempt == 0 {
                "Passphrase of the volume: "
            } else {
                "That is not it. Try again: "
            };
            if let Some(key) = slot.open(&Secret::Passphrase(ask(prompt)?)) {
                return Ok(key);
            }
        }
        bail!("that is not the volume's passphrase")
    }
}

/// The one in `file`, or else a passphrase that is typed twice.
pub fn new_secret(file: Option<&Path>) -> Result<Secret> {
    let secret = match file {
        Some(path) => read_secret(path)?,
        None => Secret::Passphrase(ask("New passphrase of the volume: ")?),
    };
    if let Secret::Passphrase(text) = &secret {
        if !PASSPHRASE_LENGTHS.contains(&text.chars().count()) {
            let (least, most) = PASSPHRASE_LENGTHS.into_inner();
            bail!(UsageError(format!(
                "a passphrase has {least} to {most} characters; nothing was changed"
            )));
        }
        if file.is_none() && ask("The same again: ")? != *text {
            bail!(UsageError("the two passphrases differ; nothing was changed".to_owned()));
        }
    }
    Ok(secret)
}

/// Spaces at either end do not count, as nobody sees them in a file or at a prompt.
fn ask(prompt: &str) -> Result<String> {
    rpassword::prompt_password(prompt).map(|text| text.trim().to_owned()).map_err(|error| {
        anyhow!("cannot ask for the volume's passphrase on a terminal: {error}; name a file with --volume-key-file")
    })
}

fn read_secret(path: &Path) -> Result<Secret> {
    let secret = text::read(path).map_err(|error| error.to_string()).and_then(|text| parse(&text));
    let secret = secret.map_err(|why| {
        anyhow!("cannot use the volume key file {path:?}: {why}; it takes a key from `raid5-admin keygen`, or a passphrase on one line")
    })?;
    if path.metadata().is_ok_and(|file| file.permissions().mode() & 0o004 != 0) {
        log::warn!("the volume key file is readable by all users; run: chmod o= {path:?}");
    }
    Ok(secret)
}

/// The error never quotes the text.
fn parse(text: &str) -> Result<Secret, String> {
    let is_key = text.split_whitespace().collect::<String>().to_lowercase().contains(Key::PREFIX);
    match text.trim() {
        _ if is_key => match Keyring::parse(text).map_err(|(_, error)| error.to_string())?.keys() {
            [key] => Ok(Secret::Key(key.clone())),
            _ => Err("it holds several keys".to_owned()),
        },
        "" => Err("it is empty".to_owned()),
        text if text.contains(char::is_control) => Err("it is not one line of text".to_owned()),
        text => Ok(Secret::Passphrase(text.to_owned())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn file_holds_one_key_or_one_line() {
        let key = Key::generate().unwrap();
        let line = key.reveal();
        let pasted = format!("# attic\n {}\n{}\n", line[..8].to_uppercase(), &line[8..]);
        assert_eq!(parse(&pasted), Ok(Secret::Key(key)));
        assert_eq!(
            parse(" # right hörse \n\n"),
            Ok(Secret::Passphrase("# right hörse".to_owned()))
        );
        // A damaged key must not pass for a passphrase, which a sound copy would then not match.
        for wrong in [&line[..40], &format!("{line}\n{line}"), "\n", "two\nlines", "a\0b"] {
            assert!(parse(wrong).is_err(), "{wrong:?}");
        }
    }
}
