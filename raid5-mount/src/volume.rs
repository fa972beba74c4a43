//! Opens the volume that was asked for, and creates a local one that does not exist yet.

use std::collections::BTreeSet;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use nix::unistd::{getegid, geteuid};
use raid5_core::block::ChecksumKind;
use raid5_core::cli::config::{Encryption, MountAddress, UsageError, random_seed};
use raid5_core::encryption::VolumeKey;
use raid5_core::format::{Geometry, Level};
use raid5_core::fs::{Options, Remains, Time};
use raid5_core::protocol::{Dialer, Reply, Security, TcpDialer};
use raid5_core::servers::{ArraySettings, Shape, SurveyError, VolumePlan, create_volume};
use raid5_core::share::{ClientSettings, JoinError, Network, Notice, TcpNetwork, VolumeClient};
use raid5_core::text::{counted, printable};
use raid5_server::{Directory, LocalDialer, StoreError};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

use crate::args::{MountConfig, Servers};

/// How long a daemon that has unmounted may keep its directories, for its last commit.
const LOCK_WAIT: Duration = Duration::from_secs(8);

/// Long enough for a disk to spin up.
const OPEN_TIME: Duration = Duration::from_secs(15);

/// The way into the volume, and a line for the user on where its data is.
pub async fn open(
    request: &MountConfig,
    notices: mpsc::Sender<Notice>,
) -> Result<(Arc<VolumeClient>, String)> {
    let (mut security, mut key) = (None, None);
    let (dialer, addresses, mut notice): (Arc<dyn Dialer>, _, _) = match &request.servers {
        Servers::Network(addresses, trust) => {
            (Arc::new(TcpDialer(security.insert(trust.load()?).clone())), addresses, String::new())
        }
        Servers::Local(directories) if request.salvage.is_some() => {
            (Arc::new(LocalDialer::read_only()), directories, String::new())
        }
        Servers::Local(directories) => {
            let dialer = LocalDialer::default();
            let (is_new, disks) = prepare(&dialer, directories, &request.encryption).await?;
            (Arc::new(dialer), directories, describe(directories, is_new, &disks))
        }
    };
    // Only the servers know whether it is encrypted, and with what kind of secret.
    loop {
        let between_mounts =
            security.as_ref().filter(|_| request.salvage.is_none()).map(|security| {
                key.as_ref().map_or_else(|| security.clone(), VolumeKey::between_mounts)
            });
        let network = match between_mounts {
            Some(security) => to_other_mounts(&request.listen, &security, addresses).await?,
            None => None,
        };
        let settings =
            client_settings(request, (&dialer, addresses, key.take()), network, notices.clone())?;
        let opened = match request.salvage {
            Some(choice) => {
                VolumeClient::salvage(settings, choice).await.map(|(client, remains)| {
                    notice = describe_remains(&remains);
                    client
                })
            }
            None => VolumeClient::open(settings).await,
        };
        match opened.as_ref().err().and_then(JoinError::survey) {
            Some(SurveyError::Locked(slot)) => key = Some(request.encryption.unlock(slot)?),
            _ => return Ok((opened?, notice)),
        }
    }
}

fn client_settings(
    request: &MountConfig,
    (dialer, addresses, key): (&Arc<dyn Dialer>, &[String], Option<VolumeKey>),
    network: Option<Arc<dyn Network>>,
    notices: mpsc::Sender<Notice>,
) -> Result<ClientSettings> {
    let settings = ArraySettings {
        dialer: dialer.clone(),
        addresses: addresses.to_vec(),
        key,
        requires_encryption: request.encryption.is_required,
        io_timeout: request.io_timeout,
        memory: request.memory,
        // The volume's settings say, once they have been read.
        spare_after: Duration::MAX,
        assume_lost: request.assume_lost.clone(),
        seed: random_seed()?,
    };
    let options = Options {
        cache_bytes: request.cache,
        access: request.options.behaviour().access,
        owner: (geteuid().as_raw(), getegid().as_raw()),
        clock: Time::now,
    };
    let machine = std::fs::read("/proc/sys/kernel/hostname").unwrap_or_default();
    let name =
        printable(&[machine.trim_ascii(), request.mount_point.as_os_str().as_bytes()].join(&b':'));
    let requests = request.requests.clone();
    Ok(ClientSettings {
        array: settings,
        fs: options,
        requests,
        name,
        lead: request.lead,
        durability: request.options.behaviour().durability,
        network,
        notices,
    })
}

fn describe_remains(Remains { lost, is_newest }: &Remains) -> String {
    let mut text = "Copy your files off. A part that is lost gives an I/O error.\n".to_owned();
    if !is_newest {
        text += "This is an older state. The newest is more damaged, but may have later files; to copy those too, salvage again with --newest.\n";
    }
    if lost.nodes > 0 {
        let (untraced, found) = (counted(lost.untraced, "file"), counted(lost.found.count, "file"));
        text += &format!(
            "The servers that answer lack some metadata ({}). They have nothing of {untraced}, and lost+found has {found}.\n",
            counted(lost.nodes, "node")
        );
    }
    text
}

async fn to_other_mounts(
    listen: &MountAddress,
    security: &Security,
    servers: &[String],
) -> Result<Option<Arc<dyn Network>>> {
    let address = match listen {
        MountAddress::Off => return Ok(None),
        MountAddress::Any => None,
        MountAddress::At(address) => Some(address.as_str()),
    };
    match TcpNetwork::new(security.clone(), servers.to_vec(), address).await {
        Ok(network) => Ok(Some(Arc::new(network))),
        Err(error) => Err(anyhow!(
            "cannot listen on {}: {error}; name another address with --listen",
            address.unwrap_or_default()
        )),
    }
}

/// Locks the directories, and creates a volume if all are blank. Says whether it did, and which
/// disk each of those that work is on.
async fn prepare(
    dialer: &LocalDialer,
    directories: &[String],
    encryption: &Encryption,
) -> Result<(bool, Vec<u64>)> {
    let level = Level::usual_for(directories.len());
    let too_few_or_many =
        |_| UsageError("--local takes 2 to 16 directories, separated by commas".to_owned());
    if !directories.iter().any(|directory| std::path::Path::new(directory).exists()) {
        Geometry::new(level, directories.len(), None).map_err(too_few_or_many)?;
    }
    let (deadline, mut has_volume, mut unusable) = (Instant::now() + LOCK_WAIT, false, None);
    let is_absent = |path: &String| {
        Some(format!("{path:?}: {}", Directory::new(path.as_ref(), None).require_disk().err()?))
    };
    let (absent, mut disks) =
        (Vec::from_iter(directories.iter().filter_map(is_absent)), Vec::new());
    if !absent.is_empty() {
        unusable = Some(anyhow!("no volume is made while disks are absent: {}", absent.join(". ")));
    }
    // Those that exist go first, so that a refusal leaves no new directory behind.
    let (existing, missing): (Vec<_>, Vec<_>) =
        directories.iter().partition(|path| std::path::Path::new(path).exists());
    for group in [existing, missing] {
        for directory in group {
            let refusal = |error| anyhow!("cannot use {directory:?}: {error}");
            let store = loop {
                let hung = |_| Err(io::Error::from(io::ErrorKind::TimedOut).into());
                match timeout(OPEN_TIME, dialer.open(directory)).await.unwrap_or_else(hung) {
                    Err(StoreError::Locked) if Instant::now() < deadline => {
                        sleep(Duration::from_millis(20)).await
                    }
                    Err(error @ (StoreError::Locked | StoreError::UnknownVersion(_))) => {
                        return Err(refusal(error));
                    }
                    store => break store,
                }
            };
            disks.extend(store.as_ref().ok().and_then(|store| store.disk().ok()));
            match store.map(|store| store.client().handle(raid5_core::protocol::Request::Hello)) {
                Ok(hello) => {
                    has_volume |= matches!(hello, Ok(Reply::Greeting(greeting)) if !greeting.blank)
                }
                Err(error) => _ = unusable.get_or_insert(refusal(error)),
            }
        }
        // A volume that exists is mounted without the disks that have failed.
        if let Some(error) = unusable.take().filter(|_| !has_volume) {
            return Err(error);
        }
    }
    if !has_volume {
        Geometry::new(level, directories.len(), None).map_err(too_few_or_many)?;
        let plan = VolumePlan {
            key_slot: encryption.new_key_slot(|_| Ok(()))?,
            shape: Shape { level: Some(level), ..Shape::default() },
            checksum: ChecksumKind::Xxh3,
            seed: random_seed()?,
        };
        create_volume(dialer, directories, plan).await?;
    }
    Ok((!has_volume, disks))
}

fn describe(directories: &[String], is_new: bool, disks: &[u64]) -> String {
    let warning = match BTreeSet::from_iter(disks).len() {
        count if count == disks.len() => "",
        1 => {
            "\nThey share one disk, so the loss of that disk loses the volume. --local spreads them."
        }
        _ => "\nSome share one disk, so the loss of that disk can lose the volume.",
    };
    let places: Vec<_> = directories.iter().map(|path| path.escape_debug().to_string()).collect();
    let which = if is_new { "The new volume's" } else { "The" };
    format!("{which} data is in {}.{warning}\n", places.join(", "))
}
