"""Every workload on raid5 and on its peers."""

from functools import partial
from pathlib import Path

from options import Options
from report import Cell, Figure, Table, times, verdict
from rounds import medians, run_workloads
from targets.peers import PEERS, Gluster
from targets.target import Target
from targets.volume import new_volume
from workloads import WORKLOADS

# How many times as fast as GlusterFS raid5 is meant to be.
GOALS = {
    "seq-write": 3,
    "seq-read": 3,
    "rand-read-4k": 2.5,
    "rand-read-4k-x8": 4,
    "rand-write-4k": 8,
    "append-fsync": 5,
    "sqlite-commit": 12,
    "untar": 40,
    "ls-lR": 8,
    "read-tree": 30,
    "rm-tree": 20,
}


def _row(workload: str, rates: dict[str, float]) -> dict[str, Cell]:
    row: dict[str, Cell] = {"workload": workload, "unit": WORKLOADS[workload].unit}
    row.update({title: Figure(rate) for title, rate in rates.items()})
    if Gluster.title in rates:
        ratio, goal = rates["raid5"] / rates[Gluster.title], GOALS[workload]
        row["raid5 / GlusterFS"] = times(ratio)
        row["goal"] = Figure(goal, "{:g}x")
        row["met"] = verdict(ratio >= goal)
    return row


def measure(options: Options, binaries: Path, scratch: Path) -> list[Table]:
    with new_volume(scratch, binaries) as volume:
        targets: dict[str, Target] = {"raid5": volume}
        for name in options.peers:
            peer = PEERS[name](scratch / name)
            peer.start()
            targets[peer.title] = peer
        subjects = {
            title: partial(run_workloads, target, options.workloads, options.sizes)
            for title, target in targets.items()
        }
        rates = medians(subjects, options.rounds)
    rows = [
        _row(workload, {title: rates[title][workload] for title in targets})
        for workload in options.workloads
    ]
    return [Table("Workloads", rows=rows)]
