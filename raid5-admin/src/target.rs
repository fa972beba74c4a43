//! The servers that a command names: one by its number, or all of a machine.

use std::collections::BTreeSet;

use anyhow::{Result, bail};
use raid5_core::cli::control::{Failure, ServerStatus};
use raid5_core::format::ServerId;
use raid5_core::protocol::{Machine, split_disk};
use raid5_core::text::listed;

use crate::client::Mount;

#[derive(Clone)]
pub enum Target {
    Server(ServerId),
    Machine(String),
}

impl std::str::FromStr for Target {
    type Err = String;

    fn from_str(text: &str) -> Result<Target, String> {
        let machine =
            || text.parse::<Machine>().ok().map(|it| Target::Machine(it.name().to_owned()));
        let target = text.parse().ok().map(ServerId).map(Target::Server).or_else(machine);
        target.ok_or_else(|| {
            "expected a server's number or a machine's name, as status shows them".to_owned()
        })
    }
}

/// As in "Server 1 is" and "Servers 1 and 2 are".
pub fn subject(ids: &[ServerId]) -> String {
    if let [id] = ids { format!("Server {id} is") } else { format!("Servers {} are", listed(ids)) }
}

/// A machine goes by its name, or else by the host in its servers' addresses.
pub async fn servers_of(mount: &Mount, name: &str) -> Result<Vec<ServerStatus>> {
    let servers = mount.status().await?.servers;
    let machines =
        Vec::from_iter(BTreeSet::from_iter(servers.iter().filter_map(|it| it.machine.as_deref())));
    if machines.is_empty() {
        bail!(Failure::too_old("the mount that leads"));
    }
    let is_host = |server: &&ServerStatus| {
        split_disk(&server.address)
            .0
            .rsplit_once(':')
            .is_some_and(|(host, _)| host.eq_ignore_ascii_case(name))
    };
    let at_host =
        BTreeSet::from_iter(servers.iter().filter(is_host).filter_map(|it| it.machine.as_deref()));
    let named = machines.iter().copied().find(|it| it.eq_ignore_ascii_case(name));
    let Some(machine) = named.or(at_host.first().copied().filter(|_| at_host.len() == 1)) else {
        let why = format!("there is no machine {name}; the volume has {}", listed(&machines));
        bail!(Failure::new(Failure::NOT_FOUND, why));
    };
    Ok(servers.iter().filter(|it| it.machine.as_deref() == Some(machine)).cloned().collect())
}

impl Target {
    pub async fn ids(&self, mount: &Mount) -> Result<Vec<ServerId>> {
        Ok(match self {
            Target::Server(id) => vec![*id],
            Target::Machine(name) => {
                servers_of(mount, name).await?.iter().map(|it| it.id).collect()
            }
        })
    }
}

impl std::fmt::Display for Target {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Target::Server(id) => id.fmt(f),
            Target::Machine(name) => name.fmt(f),
        }
    }
}
