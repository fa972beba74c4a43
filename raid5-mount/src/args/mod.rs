//! What the user asked for: the flags, over the configuration, over the defaults.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow};
use raid5_core::cli::config::{
    CommonArgs, Config, Encryption, MemorySize, MountAddress, ServerAddress, Size, Timeout, Trust,
    UsageError, default_memory, intended_path, own_directory,
};
use raid5_core::cli::control::{HEADLESS, resolve_mount_point};
use raid5_core::format::ServerId;
use raid5_core::fs::SalvageChoice;
use raid5_core::memory::MemoryBudget;
use raid5_core::share::{Lead, Requests};

use monitoring::{MonitorArgs, Monitoring};
use options::MountOptions;
pub use options::behaviour_of;
use requests::RequestArgs;

mod monitoring;
mod options;
mod requests;

const DEFAULT_TIMEOUT: Timeout = Timeout(Duration::from_secs(30));
const DEFAULT_SERVERS: usize = 4;

/// Mounts a raid5 volume
///
/// With no servers named here or in the configuration, it keeps a volume of four servers in
/// /var/lib/raid5, or for an ordinary user in ~/.local/share/raid5.
#[derive(clap::Parser)]
#[command(name = "raid5-mount", version)]
#[command(
    override_usage = "raid5-mount [OPTIONS] <DIR>\n       raid5-mount [OPTIONS] --headless [DIR]"
)]
pub struct Args {
    /// The mount point, which is created if it is missing
    #[arg(value_name = "DIR")]
    mount_point: Option<PathBuf>,
    /// Lead the volume, heal it and run its schedules, and mount nothing. DIR is then only a name, for
    /// `raid5-admin --mount` [default: headless]
    #[arg(long, conflicts_with_all = ["local", "salvage"])]
    headless: bool,
    /// The volume's servers, in any order
    #[arg(long, value_name = "A,B,...", value_delimiter = ',', conflicts_with = "local")]
    servers: Vec<ServerAddress>,
    /// Run the servers inside this daemon, one on each directory
    #[arg(long, value_name = "DIR,DIR,...", value_delimiter = ',', value_parser = intended_path())]
    local: Vec<PathBuf>,
    /// The key or the passphrase of an encrypted volume [default: ask on the terminal]
    #[arg(long, value_name = "FILE", value_parser = intended_path())]
    volume_key_file: Option<PathBuf>,
    /// Stay in the foreground, and log to standard error
    #[arg(short, long)]
    foreground: bool,
    /// allow_other, allow_root, and the generic options of mount(8), such as ro, noatime and dirsync
    #[arg(short = 'o', value_name = "OPTION,...", value_delimiter = ',')]
    options: Vec<String>,
    /// The budget for all caches and queues [default: a quarter of the machine's, or half of the
    /// cgroup's, within 128M to 1280M]
    #[arg(long, value_name = "SIZE")]
    memory: Option<MemorySize>,
    /// Memory for caching metadata [default: a fifth of --memory]
    #[arg(long, value_name = "SIZE")]
    cache: Option<MemorySize>,
    /// How long a call waits while too few servers answer [default: 30s]
    #[arg(long, value_name = "TIME")]
    io_timeout: Option<Timeout>,

    /// Where other mounts reach this one, or `off` to keep the volume to it [default: a free port]
    #[arg(long, value_name = "ADDR", conflicts_with = "local")]
    listen: Option<MountAddress>,
    /// Whether this mount takes the lead among those that share the volume [default: auto, or
    /// prefer with --headless]
    #[arg(long, value_name = "WHEN", conflicts_with = "salvage")]
    lead: Option<Lead>,
    /// Go on without these servers, which are gone for good
    #[arg(long, value_name = "ID,...", value_delimiter = ',')]
    assume_lost: Vec<u16>,
    /// Mount read-only whatever is left of a volume that will not mount. Nothing is written
    #[arg(long, conflicts_with_all = ["assume_lost", "listen"])]
    salvage: bool,
    /// Salvage the newest state that any server has, even if an older one is less damaged
    #[arg(long, requires = "salvage")]
    newest: bool,
    #[command(flatten)]
    requests: RequestArgs,
    #[command(flatten)]
    monitoring: MonitorArgs,
    #[command(flatten)]
    common: CommonArgs,
}

pub struct MountConfig {
    /// Of a daemon that is headless, only its name.
    pub mount_point: PathBuf,
    pub is_headless: bool,
    pub servers: Servers,
    pub encryption: Encryption,
    pub foreground: bool,
    pub options: MountOptions,
    pub memory: MemoryBudget,
    pub cache: u64,
    pub io_timeout: Duration,

    pub assume_lost: Vec<ServerId>,
    pub salvage: Option<SalvageChoice>,
    pub requests: Requests,
    pub listen: MountAddress,
    pub lead: Lead,
    /// Something in the configuration that may not do what was meant.
    pub doubt: Option<&'static str>,
    pub monitoring: Monitoring,
}

pub enum Servers {
    Network(Vec<String>, Trust),
    /// Absolute paths.
    Local(Vec<String>),
}

impl Args {
    pub fn resolve(self) -> Result<MountConfig> {
        let config = Config::load(self.common.config.as_deref())?;
        // A mount point that is named wins over the file, which the machine's mounts share.
        let is_headless = self.headless || (config.headless && self.mount_point.is_none());
        let mount_point = match &self.mount_point {
            Some(path) => resolve_mount_point(path).map_err(|error| {
                anyhow!("cannot use {path:?}: {error}; name another mount point")
            })?,
            None if is_headless => HEADLESS.into(),
            None => {
                return Err(
                    UsageError("no mount point is named; run: raid5-mount DIR".to_owned()).into()
                );
            }
        };
        let (servers, local) = match (&self.servers, &self.local) {
            (servers, local) if servers.is_empty() && local.is_empty() => {
                (&config.servers, &config.local)
            }
            flags => flags,
        };
        let encryption = Encryption::of(self.volume_key_file.as_deref(), &config)?;
        let listen = self.listen.clone().or_else(|| config.listen.clone()).unwrap_or_default();
        if is_headless && (servers.is_empty() || listen == MountAddress::Off) {
            let remedy = match listen {
                MountAddress::Off => "name its --servers, and do without --listen off",
                _ => "name its --servers, or copy raid5.toml from a machine that mounts it",
            };
            let why = "with no mount point, the volume must be open to other mounts";
            return Err(UsageError(format!("{why}; {remedy}")).into());
        }
        let servers = match (&servers[..], &local[..]) {
            ([], []) => {
                let home = own_directory("/var/lib/raid5", "XDG_DATA_HOME", ".local/share")?;
                let directories: Vec<_> =
                    (0..DEFAULT_SERVERS).map(|id| home.join(format!("server{id}"))).collect();
                if self.common.config.is_none() && !directories.iter().any(|it| it.exists()) {
                    require_no_network_key()?;
                }
                local_servers(&directories, &mount_point)?
            }
            ([], local) => local_servers(local, &mount_point)?,
            (servers, _) => {
                let addresses = servers.iter().map(|address| address.0.clone()).collect();
                Servers::Network(addresses, self.common.trust(&config)?)
            }
        };
        let doubt = config.doubt_for_mount().filter(|_| self.listen.is_none());
        let usual = if is_headless { Lead::Prefer } else { Lead::default() };
        let (lead, is_alone) =
            (self.lead.or(config.lead).unwrap_or(usual), listen == MountAddress::Off);
        if is_headless && lead == Lead::Never {
            let why =
                "with no mount point and --lead never, it would do nothing; give it --lead prefer";
            return Err(UsageError(why.to_owned()).into());
        }
        let (memory, cache) =
            share_memory(self.memory.or(config.memory), self.cache.or(config.cache))?;
        if lead == Lead::Never
            && !self.salvage
            && (is_alone || matches!(servers, Servers::Local(_)))
        {
            let why =
                "a mount with --local or --listen off cannot follow another; give it --lead auto";
            return Err(UsageError(why.to_owned()).into());
        }
        let read_only = self.salvage.then(|| "ro".to_owned());
        Ok(MountConfig {
            mount_point,
            is_headless,
            servers,
            encryption,
            foreground: self.foreground,
            options: MountOptions::parse(
                config.options.iter().chain(&self.options).chain(&read_only),
            )?,
            salvage: self.salvage.then_some(match self.newest {
                true => SalvageChoice::Newest,
                false => SalvageChoice::Soundest,
            }),
            memory,
            cache,
            io_timeout: self.io_timeout.or(config.io_timeout).unwrap_or(DEFAULT_TIMEOUT).0,

            assume_lost: self.assume_lost.into_iter().map(ServerId).collect(),
            requests: if self.salvage {
                Requests::default()
            } else {
                self.requests.resolve(&config)
            },
            doubt,
            listen,
            lead,
            monitoring: self.monitoring.resolve(&config),
        })
    }
}

/// A machine with that key is meant to mount other servers, so a new volume here would be taken for theirs.
fn require_no_network_key() -> Result<(), UsageError> {
    let key = Path::new(Config::DEFAULT_PATH).with_file_name("raid5.key");
    if key.exists() && nix::unistd::geteuid().is_root() {
        return Err(UsageError(format!(
            "this machine has {key:?}, but its configuration names no servers; run raid5-admin init, \
             or copy raid5.toml from where that has run; for a volume on this machine alone, give --local"
        )));
    }
    Ok(())
}

/// The budget, and the bytes of the cache. A larger cache than is usual leaves less for the rest of a
/// budget that has been named.
fn share_memory(
    memory: Option<MemorySize>,
    cache: Option<MemorySize>,
) -> Result<(MemoryBudget, u64), UsageError> {
    let budget = memory.map_or_else(default_memory, |memory| MemoryBudget(memory.0));
    let cache = cache.map_or(budget.cache(), |cache| cache.0);
    let rest = MemoryBudget(budget.0.min(budget.0.saturating_sub(cache) / 4 * 5 + 4));
    match memory {
        None => Ok((budget, cache)),
        Some(_) if budget.0 < MemoryBudget::MIN.0 => Err(UsageError(format!(
            "a mount needs at least {}; raise --memory",
            Size(MemoryBudget::MIN.0)
        ))),
        Some(_) if rest.0 < MemoryBudget::MIN.0 => Err(UsageError(format!(
            "a cache of {} leaves too little of {}; lower --cache, or raise --memory",
            Size(cache),
            Size(budget.0)
        ))),
        Some(_) => Ok((rest, cache)),
    }
}

/// The address of a server in `directory`, which must lie apart from the mount and the `others`.
fn local_address<'a>(
    directory: &Path,
    mount_point: &Path,
    mut others: impl Iterator<Item = &'a String>,
) -> Result<String, String> {
    let path = resolve_mount_point(directory).map_err(|error| error.to_string())?;
    let overlaps = |other: &Path| path.starts_with(other) || other.starts_with(&path);
    if overlaps(mount_point) {
        return Err("it overlaps the mount point".to_owned());
    }
    if others.any(|other| overlaps(Path::new(other))) {
        return Err("it overlaps another server's directory".to_owned());
    }
    path.into_os_string().into_string().map_err(|_| "its path is not UTF-8".to_owned())
}

fn local_servers(directories: &[PathBuf], mount_point: &Path) -> Result<Servers> {
    let mut addresses = Vec::new();
    for directory in directories {
        let address = local_address(directory, mount_point, addresses.iter()).map_err(|why| {
            UsageError(format!("cannot keep data in {directory:?}: {why}; change --local"))
        })?;
        addresses.push(address);
    }
    Ok(Servers::Local(addresses))
}

impl MountConfig {
    /// The address of a further server of this mount's kind.
    pub fn address_of(&self, text: &str) -> Result<String, String> {
        match self.servers {
            Servers::Network(..) => text
                .parse()
                .map(|ServerAddress(address)| address)
                .map_err(|why| format!("address {text:?}: {why}")),
            Servers::Local(_) if !text.starts_with('/') => Err(format!(
                "address {text:?}: this volume's servers are directories; give an absolute path"
            )),
            Servers::Local(ref known) => {
                // The very directory of a server is for the array to accept or refuse.
                let path = resolve_mount_point(Path::new(text)).ok();
                let others = known.iter().filter(|it| Some(Path::new(it)) != path.as_deref());
                local_address(Path::new(text), &self.mount_point, others).map_err(|why| {
                    format!("address {text:?}: {why}; give a directory outside the mount and the servers")
                })
            }
        }
    }
}
