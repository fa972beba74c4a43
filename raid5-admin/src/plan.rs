//! `plan`: what a volume would hold and survive, before anything is bought.

use anyhow::Result;
use raid5_core::cli::config::{Size, UsageError};
use raid5_core::cli::control::{Forecast, rough_time};
use raid5_core::protocol::Machine;
use raid5_core::servers::Shape;

use crate::output::{Report, counted};

/// A smaller size has most likely lost its unit, and no server would take it.
const MIN_DISK: u64 = 64 << 20;
const MAX_DISK: u64 = 1 << 50;

/// `NAME=SIZE,SIZE`.
#[derive(Clone)]
pub struct MachinePlan(Vec<(Machine, u64)>);

impl std::str::FromStr for MachinePlan {
    type Err = String;

    fn from_str(text: &str) -> Result<MachinePlan, String> {
        let (name, sizes) =
            text.split_once('=').ok_or("expected a machine and its disks, such as nas1=4TB,8TB")?;
        let machine: Machine = name.parse()?;
        let disk = |size: &str| match size.parse()? {
            Size(size @ MIN_DISK..=MAX_DISK) => Ok((machine.clone(), size)),
            _ => Err(format!(
                "a disk holds {} to {}; write its size as in 4TB",
                Size(MIN_DISK),
                Size(MAX_DISK)
            )),
        };
        sizes.split(',').map(disk).collect::<Result<_, String>>().map(MachinePlan)
    }
}

const LEVEL_6_HINT: &str =
    "At level 6 these disks would hold as much, and survive any two of them too.";

pub fn plan(machines: Vec<MachinePlan>, shape: Shape) -> Result<Report> {
    let disks = Vec::from_iter(machines.into_iter().flat_map(|machine| machine.0));
    let plan = Forecast::of(&disks, shape)
        .map_err(|error| UsageError(error.to_string().replace("--servers", "the disks")))?;
    let Forecast { level, data_blocks, parity_blocks, raw, usable, .. } = plan;
    let mut lines = vec![
        format!(
            "RAID-{level} on {}, in stripes of up to {data_blocks}+{parity_blocks}, holds {} of their {}.",
            counted(disks.len() as u64, "disk"),
            Size(usable),
            Size(raw)
        ),
        plan.survives.sentence(),
    ];
    let unusable = |(machine, bytes): (&String, &u64)| {
        format!(
            "{} of {machine} cannot be used, as the others have too little room to match it.",
            Size(*bytes)
        )
    };
    lines.extend(plan.unusable.iter().map(unusable));
    lines.push(format!(
        "Rebuilding the fullest disk takes about {} over a gigabit link.",
        rough_time(plan.rebuild_seconds)
    ));
    lines.extend(plan.is_better_at_level_6(&disks, shape).then(|| LEVEL_6_HINT.to_owned()));
    lines.extend(plan.survives.warning_lines());
    Ok(Report::new(lines.join("\n"), plan))
}
