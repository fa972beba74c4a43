//! The choice between a key file and `--insecure`, and the reading of the key.

use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::anyhow;

use super::text::{self, TextError};
use super::{CommonArgs, Config, UsageError};
use crate::encryption::Secret;
use crate::protocol::{KeyError, Keyring, Security};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Trust {
    /// An absolute path.
    KeyFile(PathBuf),
    Insecure,
}

impl CommonArgs {
    /// Either flag wins over either setting.
    pub fn trust(&self, config: &Config) -> Result<Trust, UsageError> {
        let (key_file, insecure) = match (&self.key_file, self.insecure) {
            (None, false) => (&config.key_file, config.insecure),
            flags => flags,
        };
        let refuse = |why: &str| Err(UsageError(why.to_owned()));
        match (key_file, insecure) {
            (Some(path), false) => std::path::absolute(path)
                .map(Trust::KeyFile)
                .map_err(|error| UsageError(format!("cannot use the key file {path:?}: {error}"))),
            (None, true) => Ok(Trust::Insecure),
            (Some(_), true) => refuse("--key-file and --insecure contradict each other; give one"),
            (None, false) => refuse(
                "using the network takes a key; make one with `raid5-admin keygen raid5.key`, copy \
                 it to each machine and add --key-file raid5.key; or, where all who can reach a \
                 server may read and change its data, add --insecure",
            ),
        }
    }
}

impl Trust {
    pub fn load(&self) -> anyhow::Result<Security> {
        let Trust::KeyFile(path) = self else { return Ok(Security::INSECURE) };
        let keys = read_keys(path)?;
        if path.metadata().is_ok_and(|file| file.permissions().mode() & 0o004 != 0) {
            log::warn!("the key file is readable by all users; run: chmod o= {path:?}");
        }
        Ok(Security::with_keys(&keys))
    }

    /// Fails if `secret` is a key that the servers have.
    pub fn require_unshared(&self, secret: &Secret) -> anyhow::Result<()> {
        if let (Trust::KeyFile(path), Secret::Key(key)) = (self, secret)
            && read_keys(path)?.keys().contains(key)
        {
            anyhow::bail!(UsageError(format!(
                "that is the key in {path:?}, which every server holds; make another for the volume with: raid5-admin keygen FILE"
            )));
        }
        Ok(())
    }
}

fn read_keys(path: &Path) -> anyhow::Result<Keyring> {
    let remedy =
        "copy the volume's key there, or for a new volume make one with: raid5-admin keygen FILE";
    let keys = match text::read(path) {
        Ok(text) => Keyring::parse(&text).map_err(|(at, error)| (text::line_at(&text, at), error)),
        Err(TextError::Encoding(line)) => Err((line, KeyError::NotAKey)),
        Err(TextError::Io(error)) => {
            let denied = error.kind() == ErrorKind::PermissionDenied;
            let remedy = if denied { "let this user read it, or run as its owner" } else { remedy };
            return Err(anyhow!("cannot read the key file {path:?}: {error}; {remedy}"));
        }
    };
    keys.map_err(|(line, error)| anyhow!("{path:?}, line {line}: {error}; {remedy}"))
}
