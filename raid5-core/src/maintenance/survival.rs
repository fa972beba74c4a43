//! What a volume survives as it stands, in disks and in machines, and how to say so.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::format::{ArrayConfig, ServerId, Survive};
use crate::protocol::MachineId;
use crate::text::{counted, listed};

/// It crosses the control socket, as JSON only.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Survives {
    /// What it is laid out for.
    pub layout: Survive,
    /// How many more can be lost, whichever they are.
    pub disks: usize,
    pub machines: usize,
    /// Whether another mount can take the lead after the loss of any one machine.
    pub fails_over: bool,
    /// Where it is weaker than it may seem. They last as long as the layout does, and so raise no event.
    pub warnings: Vec<String>,
}

/// What is known of the servers beside the root.
pub struct Standing<'a> {
    /// Those that are away or behind, the witness too.
    pub failed: &'a [ServerId],
    pub parity: usize,
    /// Whether every stripe can do without these.
    pub can_lose: &'a dyn Fn(&[ServerId]) -> bool,
    /// Equal for servers on one device.
    pub device: &'a dyn Fn(ServerId) -> Option<u64>,
    /// Those that are on another machine than the root says, as a new server is until it has been filled.
    pub moved: &'a [(MachineId, ServerId)],
}

fn groups<K: Ord>(servers: impl Iterator<Item = (K, ServerId)>) -> BTreeMap<K, Vec<ServerId>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    servers.for_each(|(key, id)| groups.entry(key).or_default().push(id));
    groups
}

/// The sets of servers that go down together. One that has moved goes with either machine, as what it
/// still lacks is on the old one.
fn machine_losses(
    config: &ArrayConfig,
    names: &BTreeMap<ServerId, String>,
    moved: &[(MachineId, ServerId)],
) -> Vec<Vec<ServerId>> {
    let mut arrived = groups(moved.iter().copied());
    let mut losses =
        Vec::from_iter(groups(names.iter().map(|(id, name)| (name, *id))).into_values());
    for servers in &mut losses {
        let machine = servers.iter().find_map(|id| config.machines.of(*id));
        servers.extend(machine.and_then(|it| arrived.remove(&it)).unwrap_or_default());
    }
    losses.extend(arrived.into_values());
    losses.retain(|servers| config.ids().any(|id| servers.contains(&id)));
    losses
}

/// How many of `spare` more disks the quorum can do without. That is all, unless it lacks its witness.
fn disks_within_quorum(
    config: &ArrayConfig,
    machines: &[Vec<ServerId>],
    failed: &[ServerId],
    spare: usize,
) -> usize {
    if config.voting_witness().is_none_or(|witness| !failed.contains(&witness)) {
        return spare;
    }
    let is_up = |id: &ServerId| !failed.contains(id);
    // The disks of one machine are alike to a quorum.
    let samples =
        Vec::from_iter(machines.iter().flat_map(|ids| ids.iter().copied().filter(is_up).take(2)));
    let commits =
        |lost: [ServerId; 2]| config.is_committed_by(|id| is_up(&id) && !lost.contains(&id));
    let without_one = samples.iter().all(|id| commits([*id, *id]));
    let without_two = samples.iter().all(|one| samples.iter().all(|other| commits([*one, *other])));
    spare.min(usize::from(without_one) + usize::from(without_two))
}

impl Survives {
    pub(crate) fn of(config: &ArrayConfig, standing: Standing) -> Survives {
        let Standing { failed, parity, can_lose, device, moved } = standing;
        let names = config.machine_names();
        let holders = groups(config.ids().map(|id| (&names[&id], id)));
        let lost = Vec::from_iter(config.ids().filter(|id| failed.contains(id)));
        let machines = machine_losses(config, &names, moved);
        let is_left = |machine: &[ServerId], id| !failed.contains(&id) && !machine.contains(&id);
        let goes_on = |machine: &Vec<ServerId>| {
            can_lose(&Vec::from_iter(config.ids().filter(|id| !is_left(machine, *id))))
                && config.is_committed_by(|id| is_left(machine, id))
        };
        let survives_one = machines.iter().all(goes_on);
        let survives_two = parity == 2
            && lost.is_empty()
            && moved.is_empty()
            && holders.values().all(|ids| ids.len() == 1);
        let mut survives = Survives {
            layout: config.machines.survive,
            disks: disks_within_quorum(
                config,
                &machines,
                failed,
                parity.saturating_sub(lost.len()),
            ),
            machines: usize::from(survives_one) + usize::from(survives_one && survives_two),
            fails_over: survives_one
                && machines.iter().all(|it| config.is_taken_by(|id| is_left(it, id))),
            warnings: Vec::new(),
        };
        survives.warnings.extend(survives.weakness(
            config,
            &holders,
            failed.is_empty() && moved.is_empty(),
        ));
        let devices = groups(config.ids().filter_map(|id| Some((device(id)?, id))));
        for shared in devices.values().filter(|ids| ids.len() > 1) {
            let servers = listed(shared);
            survives
                .warnings
                .push(format!("servers {servers} share one device, and are lost together"));
        }
        survives
    }

    /// Of a volume that has just been made.
    pub fn at_first(root: &crate::format::Root, devices: &[u64]) -> Survives {
        let (config, parity) = (&root.config, root.config.level.parity());
        let can_lose = &|lost: &[ServerId]| config.tolerates(lost.iter().copied(), parity);
        let device = &|id: ServerId| devices.get(id.index()).copied();
        Survives::of(config, Standing { failed: &[], parity, can_lose, device, moved: &[] })
    }

    fn weakness(
        &self,
        config: &ArrayConfig,
        holders: &BTreeMap<&String, Vec<ServerId>>,
        is_whole: bool,
    ) -> Option<String> {
        let crowded = holders.iter().filter(|(_, ids)| ids.len() > config.level.parity());
        let (crowded, machine) =
            (Vec::from_iter(crowded.map(|(name, _)| name)), holders.keys().next()?);
        Some(match self.layout {
            _ if holders.len() == 1 => format!("all its servers are on one machine, {machine}"),
            Survive::Disk if !crowded.is_empty() => format!(
                "its servers share machines, and it cannot do without {}; to change that, run: raid5-admin reshape --survive machine",
                listed(&crowded)
            ),
            _ if !is_whole || self.fails_over => return None,
            _ if config.reshaping => "it survives a machine once the change that is under way has ended".to_owned(),
            _ if config.machines.witness.is_some() => "its witness cannot decide between its machines; put that on a machine of its own".to_owned(),
            _ => "with a machine down, the mount that leads goes on, but no other can take over and the volume cannot be mounted; \
                  start a server on one more machine, and run: raid5-admin add ADDRESS --witness".to_owned(),
        })
    }

    pub fn sentence(&self) -> String {
        let any = |count: usize, what| format!("any {}", counted(count as u64, what));
        match (self.disks, self.machines) {
            (0, _) => "It survives no further loss.".to_owned(),
            (disks, 0) => format!(
                "It survives the loss of {}, but not of a whole machine.",
                any(disks, "disk")
            ),
            (disks, machines) => format!(
                "It survives the loss of {}, or of {}.",
                any(disks, "disk"),
                any(machines, "whole machine")
            ),
        }
    }

    pub fn warning_lines(&self) -> impl Iterator<Item = String> {
        self.warnings.iter().map(|warning| format!("Warning: {warning}"))
    }
}
