//! The machine that a server runs on, and the addresses of its disks.

use serde::{Deserialize, Serialize};

use super::PeerInfo;
use crate::block::ChecksumKind;

const MAX_NAME: usize = 63;

/// Equal for servers that are lost together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct MachineId(pub u64);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(MachineId, String)")]
pub struct Machine {
    pub id: MachineId,
    /// Short and plain, whatever a peer has sent.
    name: String,
}

/// What a server says of itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ServerInfo {
    pub peer: PeerInfo,
    pub machine: Option<Machine>,
}

fn is_plain(letter: &char) -> bool {
    letter.is_ascii_alphanumeric() || "-._".contains(*letter)
}

impl From<(MachineId, String)> for Machine {
    fn from((id, name): (MachineId, String)) -> Machine {
        Machine { id, name: name.chars().filter(is_plain).take(MAX_NAME).collect() }
    }
}

impl Machine {
    /// `identity` is not revealed.
    pub fn new(identity: &str, name: &str) -> Machine {
        let id = ChecksumKind::Xxh3.digest(format!("raid5 machine {identity}").as_bytes());
        (MachineId(id as u64), name.to_owned()).into()
    }

    pub fn name(&self) -> &str {
        &self.name
    }
}

/// A name that the operator has chosen. As in a host's name, case does not matter.
impl std::str::FromStr for Machine {
    type Err = String;

    fn from_str(name: &str) -> Result<Machine, String> {
        let name = name.trim();
        let machine = Machine::new(&name.to_ascii_lowercase(), name);
        // A command would take a number for that of a server.
        if machine.name != name || name.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(format!(
                "a machine's name has up to {MAX_NAME} letters, digits, dots, dashes and underscores, as nas1 has, and is no number"
            ));
        }
        Ok(machine)
    }
}

/// Splits `HOST:PORT/PATH` before the path of the disk, which is empty where a server has only one.
pub fn split_disk(address: &str) -> (&str, &str) {
    address.split_at(address.find('/').filter(|at| *at > 0).unwrap_or(address.len()))
}

/// Whether `named` is that disk's address, or that of its server.
pub fn is_at(disk: &str, named: &str) -> bool {
    disk == named || split_disk(disk).0 == named
}
