//! The configuration file.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use serde::Deserialize;
use toml_edit::{Array, DocumentMut, value};

use super::{ServerAddress, Size, Timeout};

const MAX_FILE_SIZE: u64 = 1 << 20;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub servers: Vec<ServerAddress>,
    pub local: Vec<PathBuf>,
    pub insecure: bool,
    pub cache: Option<Size>,
    pub io_timeout: Option<Timeout>,
    pub options: Vec<String>,
    pub server: ServerConfig,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ServerConfig {
    pub listen: Option<String>,
    pub data: Option<PathBuf>,
    pub size: Option<Size>,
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
}

/// A new configuration, written beside the old one and not yet in its place.
pub struct PendingConfig {
    path: PathBuf,
    draft: PathBuf,
}

fn read(path: &Path, may_be_missing: bool) -> Result<String, ConfigError> {
    let mut text = String::new();
    match File::open(path).and_then(|file| file.take(MAX_FILE_SIZE + 1).read_to_string(&mut text)) {
        Ok(size) if size as u64 > MAX_FILE_SIZE => Err(io::Error::other("it is over 1 MiB")),
        Err(error) if error.kind() != ErrorKind::NotFound || !may_be_missing => Err(error),
        _ => Ok(text),
    }
    .map_err(|error| ConfigError::Read(path.to_owned(), error))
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
        toml_edit::de::from_str(text).map_err(|error| {
            let before =
                &text.as_bytes()[..error.span().map_or(0, |span| span.start).min(text.len())];
            let line = 1 + before.iter().filter(|byte| **byte == b'\n').count();
            ConfigError::Invalid(path.to_owned(), line, error.message().replace('\n', "; "))
        })
    }

    /// Prepares a file that names `servers`, with every other setting and comment kept.
    pub fn draft(path: &Path, servers: &[String]) -> Result<PendingConfig, ConfigError> {
        let document = read(path, true)?.parse::<DocumentMut>();
        let mut document = document.map_err(|error| {
            ConfigError::Invalid(path.to_owned(), 1, error.message().to_owned())
        })?;
        document["servers"] = value(servers.iter().collect::<Array>());
        document["insecure"] = value(true);
        document.remove("local");
        let path = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let pending = PendingConfig { draft: path.with_added_extension("new"), path };
        let write = || {
            fs::create_dir_all(pending.directory())?;
            let mut file = File::create(&pending.draft)?;
            if let Ok(old) = fs::metadata(&pending.path) {
                file.set_permissions(old.permissions())?;
            }
            file.write_all(document.to_string().as_bytes())?;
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
        let install = fs::rename(&self.draft, &self.path)
            .and_then(|()| File::open(self.directory())?.sync_all());
        install.map_err(|error| ConfigError::Write(self.path.clone(), error))
    }
}

impl Drop for PendingConfig {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.draft);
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
                .starts_with("\"a.toml\", line 2: unknown field `cahce`")
        );
        assert!(
            error("\n[server]\nsize = \"big\"").starts_with("\"a.toml\", line 3: expected a size")
        );
    }
}
