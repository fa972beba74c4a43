//! What the user asked for: the flags, over the configuration, over the defaults.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow};
use raid5_core::cli::config::{
    CommonArgs, Config, MemorySize, MountAddress, ServerAddress, Timeout, Trust, UsageError,
    own_directory,
};
use raid5_core::cli::control::resolve_mount_point;
use raid5_core::format::ServerId;
use raid5_core::share::{Lead, Requests};

use monitoring::{MonitorArgs, Monitoring};
use options::MountOptions;
use requests::RequestArgs;

mod monitoring;
mod options;
mod requests;

const DEFAULT_CACHE: MemorySize = MemorySize(256 << 20);
const DEFAULT_TIMEOUT: Timeout = Timeout(Duration::from_secs(30));
const DEFAULT_SERVERS: usize = 4;

/// Mounts a raid5 volume
///
/// With no servers named here or in the configuration, it keeps a volume of four servers in
/// /var/lib/raid5, or for an ordinary user in ~/.local/share/raid5.
#[derive(clap::Parser)]
#[command(name = "raid5-mount", version)]
pub struct Args {
    /// The mount point, which is created if it is missing
    #[arg(value_name = "DIR")]
    mount_point: PathBuf,
    /// The volume's servers, in any order
    #[arg(long, value_name = "A,B,...", value_delimiter = ',', conflicts_with = "local")]
    servers: Vec<ServerAddress>,
    /// Run the servers inside this daemon, one on each directory
    #[arg(long, value_name = "DIR,DIR,...", value_delimiter = ',')]
    local: Vec<PathBuf>,
    /// Stay in the foreground, and log to standard error
    #[arg(short, long)]
    foreground: bool,
    /// ro, allow_other, allow_root, noatime, nosuid, nodev, noexec, sync, dirsync
    #[arg(short = 'o', value_name = "OPTION,...", value_delimiter = ',')]
    options: Vec<String>,
    /// Memory for caching metadata [default: 256M]
    #[arg(long, value_name = "SIZE")]
    cache: Option<MemorySize>,
    /// How long a call waits while too few servers answer [default: 30s]
    #[arg(long, value_name = "TIME")]
    io_timeout: Option<Timeout>,

    /// Where other mounts reach this one, or `off` to keep the volume to it [default: a free port]
    #[arg(long, value_name = "ADDR", conflicts_with = "local")]
    listen: Option<MountAddress>,
    /// Whether this mount takes the lead among those that share the volume [default: auto]
    #[arg(long, value_name = "WHEN", conflicts_with = "salvage")]
    lead: Option<Lead>,
    /// Go on without these servers, which are gone for good
    #[arg(long, value_name = "ID,...", value_delimiter = ',')]
    assume_lost: Vec<u16>,
    /// Mount read-only whatever is left of a volume that will not mount. Nothing is written
    #[arg(long, conflicts_with_all = ["assume_lost", "listen"])]
    salvage: bool,
    #[command(flatten)]
    requests: RequestArgs,
    #[command(flatten)]
    monitoring: MonitorArgs,
    #[command(flatten)]
    common: CommonArgs,
}

pub struct MountConfig {
    pub mount_point: PathBuf,
    pub servers: Servers,
    pub foreground: bool,
    pub options: MountOptions,
    pub cache: u64,
    pub io_timeout: Duration,

    pub assume_lost: Vec<ServerId>,
    pub salvage: bool,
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
        let mount_point = resolve_mount_point(&self.mount_point).map_err(|error| {
            anyhow!("cannot use {:?}: {error}; name another mount point", self.mount_point)
        })?;
        let (servers, local) = match (&self.servers, &self.local) {
            (servers, local) if servers.is_empty() && local.is_empty() => {
                (&config.servers, &config.local)
            }
            flags => flags,
        };
        let servers = match (&servers[..], &local[..]) {
            ([], []) => {
                let home = own_directory("/var/lib/raid5", "XDG_DATA_HOME", ".local/share")?;
                let directories: Vec<_> =
                    (0..DEFAULT_SERVERS).map(|id| home.join(format!("server{id}"))).collect();
                local_servers(&directories, &mount_point)?
            }
            ([], local) => local_servers(local, &mount_point)?,
            (servers, _) => {
                let addresses = servers.iter().map(|address| address.0.clone()).collect();
                Servers::Network(addresses, self.common.trust(&config)?)
            }
        };
        let doubt = config.doubt_for_mount().filter(|_| self.listen.is_none());
        let listen = self.listen.or_else(|| config.listen.clone()).unwrap_or_default();
        let (lead, is_alone) = (self.lead.unwrap_or(config.lead), listen == MountAddress::Off);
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
            servers,
            foreground: self.foreground,
            options: MountOptions::parse(
                config.options.iter().chain(&self.options).chain(&read_only),
            )?,
            salvage: self.salvage,
            cache: self.cache.or(config.cache).unwrap_or(DEFAULT_CACHE).0,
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
