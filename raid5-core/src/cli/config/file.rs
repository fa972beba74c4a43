//! The configuration file.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use serde::Deserialize;
use toml_edit::Value;

use super::amend::amend;
use super::parse::{Mistake, parse};
use super::secret::Encryption;
use super::text::{self, TextError};
use super::units::{Written, parse_as_written};
use super::{
    Count, HttpAddress, ListenAddress, MemorySize, MountAddress, Retention, ServerAddress, Size,
    Timeout, Trust,
};
use crate::protocol::Machine;
use crate::share::Lead;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub servers: Vec<ServerAddress>,
    pub local: Vec<PathBuf>,
    pub key_file: Option<PathBuf>,
    pub insecure: bool,
    pub encrypted: bool,
    pub volume_key_file: Option<PathBuf>,
    pub cache: Option<MemorySize>,
    pub memory: Option<MemorySize>,
    pub io_timeout: Option<Timeout>,
    pub spare_after: Option<Timeout>,
    pub options: Vec<String>,
    pub listen: Option<MountAddress>,
    pub lead: Option<Lead>,
    pub headless: bool,
    pub http: Option<HttpAddress>,
    pub on_health: Option<String>,
    pub on_health_timeout: Option<Timeout>,
    pub trash: Option<Retention>,
    pub snapshots: SnapshotConfig,
    pub server: ServerConfig,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SnapshotConfig {
    pub hourly: Count,
    pub daily: Count,
    pub weekly: Count,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ServerConfig {
    pub listen: Option<ListenAddress>,
    #[serde(deserialize_with = "one_or_more")]
    pub data: Vec<PathBuf>,
    pub machine: Option<MachineName>,
    pub fast: Option<PathBuf>,
    pub size: Option<Size>,
}

#[derive(Debug, Deserialize)]
#[serde(try_from = "Written")]
pub struct MachineName(pub Machine);

impl std::str::FromStr for MachineName {
    type Err = String;

    fn from_str(text: &str) -> Result<MachineName, String> {
        text.parse().map(MachineName)
    }
}

parse_as_written!(MachineName);

fn one_or_more<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Vec<PathBuf>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a path in quotes, or a list of them")]
    enum Paths {
        One(PathBuf),
        Several(Vec<PathBuf>),
    }
    Ok(match Paths::deserialize(from)? {
        Paths::One(path) => vec![path],
        Paths::Several(paths) => paths,
    })
}

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("cannot read the configuration {0:?}: {1}; name another with --config")]
    Read(PathBuf, io::Error),
    #[error(
        "cannot write the configuration {0:?}: {1}; run as root, or name another with --config"
    )]
    Write(PathBuf, io::Error),
    #[error("{0:?}, line {1}: {2}")]
    Invalid(PathBuf, usize, String),
    #[error("the path {0:?} is not UTF-8, so a configuration cannot hold it; move the key file")]
    KeyPath(PathBuf),
}

/// A new configuration, written beside the old one and not yet in its place.
pub struct PendingConfig {
    path: PathBuf,
    temp_file: PathBuf,
}

fn read(path: &Path, may_be_missing: bool) -> Result<String, ConfigError> {
    match text::read(path) {
        Ok(text) => Ok(text),
        Err(TextError::Io(error)) if error.kind() == ErrorKind::NotFound && may_be_missing => {
            Ok(String::new())
        }
        Err(TextError::Io(error)) => Err(ConfigError::Read(path.to_owned(), error)),
        Err(error @ TextError::Encoding(line)) => {
            Err(ConfigError::Invalid(path.to_owned(), line, error.to_string()))
        }
    }
}

/// What a path that is written in the configuration `file` means, wherever the program started.
fn anchored(path: &Path, file: &Path) -> PathBuf {
    match (path.strip_prefix("~"), std::env::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ if path.as_os_str().is_empty() => PathBuf::new(),
        _ => file.with_file_name("").join(path),
    }
}

impl Config {
    pub const DEFAULT_PATH: &str = "/etc/raid5/raid5.toml";

    /// Reads the file that the user named, or else the default one if it exists.
    pub fn load(named: Option<&Path>) -> Result<Config, ConfigError> {
        let path = named.unwrap_or(Path::new(Self::DEFAULT_PATH));
        Config::parse(path, &read(path, named.is_none())?)
    }

    /// Like `load`, for a file that is about to be written and need not exist.
    pub fn load_for_writing(path: &Path) -> Result<Config, ConfigError> {
        Config::parse(path, &read(path, true)?)
    }

    fn parse(path: &Path, text: &str) -> Result<Config, ConfigError> {
        let invalid = |Mistake { line, cause }| ConfigError::Invalid(path.to_owned(), line, cause);
        let mut config: Config = parse(text).map_err(invalid)?;
        for (key, rival, both) in [
            ("insecure", "key_file", config.insecure && config.key_file.is_some()),
            ("local", "servers", !config.local.is_empty() && !config.servers.is_empty()),
        ] {
            if both {
                let cause = format!("`{key}` and `{rival}` contradict each other; remove one");
                return Err(invalid(Mistake::at_key(text, key, &cause)));
            }
        }
        let paths =
            config.local.iter_mut().chain(&mut config.key_file).chain(&mut config.volume_key_file);
        let paths = paths.chain(&mut config.server.data).chain(&mut config.server.fast);
        paths.for_each(|named| *named = anchored(named, path));
        Ok(config)
    }

    /// Says so if `listen` may have been meant for a mount, and has slipped into `[server]`.
    pub fn doubt_for_mount(&self) -> Option<&'static str> {
        (self.listen.is_none() && self.server.listen.is_some() && self.server.data.is_empty()).then_some(
            "the configuration's `listen` under [server] is for raid5-server; for a mount, write it above the first [section]",
        )
    }

    /// Says so if `listen` may have been meant for a server.
    pub fn doubt_for_server(&self) -> Option<&'static str> {
        (matches!(self.listen, Some(MountAddress::At(_))) && self.server.listen.is_none()).then_some(
            "the configuration's `listen` is for raid5-mount; for a server, write `server.listen`",
        )
    }

    /// Prepares a file that names `servers`, `trust` and `encryption`, with every other setting and comment kept.
    pub fn prepare(
        path: &Path,
        servers: &[String],
        trust: &Trust,
        encryption: &Encryption,
    ) -> Result<PendingConfig, ConfigError> {
        let text = |key: &Path| {
            key.to_str().map(Value::from).ok_or_else(|| ConfigError::KeyPath(key.to_owned()))
        };
        let (name, setting, unwanted): (_, Value, &[_]) = match trust {
            Trust::KeyFile(key) => ("key_file", text(key)?, &["local", "insecure"]),
            Trust::Insecure => ("insecure", true.into(), &["local", "key_file"]),
        };
        let mut settings = vec![("servers", servers.iter().collect()), (name, setting)];
        settings.extend(encryption.is_required.then(|| ("encrypted", true.into())));
        if let Some(key) = &encryption.key_file {
            settings.push(("volume_key_file", text(key)?));
        }
        let document = amend(&read(path, true)?, settings, unwanted).map_err(|error| {
            ConfigError::Invalid(path.to_owned(), 1, error.message().to_owned())
        })?;
        let path = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let pending = PendingConfig { temp_file: path.with_added_extension("new"), path };
        let write = || {
            fs::create_dir_all(pending.directory())?;
            let mut file = File::create(&pending.temp_file)?;
            if let Ok(old) = fs::metadata(&pending.path) {
                file.set_permissions(old.permissions())?;
            }
            file.write_all(document.as_bytes())?;
            file.sync_all()
        };
        write().map_err(|error| ConfigError::Write(pending.path.clone(), error))?;
        Ok(pending)
    }
}

impl PendingConfig {
    fn directory(&self) -> &Path {
        self.path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
    }

    pub fn install(self) -> Result<(), ConfigError> {
        let install = fs::rename(&self.temp_file, &self.path)
            .and_then(|()| File::open(self.directory())?.sync_all());
        install.map_err(|error| ConfigError::Write(self.path.clone(), error))
    }
}

impl Drop for PendingConfig {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.temp_file);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mistake_is_named_with_its_file_and_line() {
        let error = |text| Config::parse(Path::new("a.toml"), text).unwrap_err().to_string();
        assert!(
            error("insecure = true\ncahce = 1")
                .starts_with("\"a.toml\", line 2: unknown key `cahce`; did you mean `cache`?")
        );
        assert!(
            error("\n[server]\nsize = \"big\"").starts_with("\"a.toml\", line 3: expected a size")
        );
    }
}
