"""Every workload on raid5, mounted in each way, and on its peers."""

from functools import partial
from pathlib import Path

from options import Options
from report import Cell, Figure, Table, percent, times, verdict
from rounds import Readings, medians, run_workloads
from targets.shared_mounts import WAYS, shared_mounts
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


def _shared_row(workload: str, rates: dict[str, float]) -> dict[str, Cell]:
    row: dict[str, Cell] = {"workload": workload, "unit": WORKLOADS[workload].unit}
    row.update({way: Figure(rates[way]) for way in WAYS})
    row["alone / --listen off"] = percent(rates["raid5"] / rates["--listen off"])
    row["follower / leader"] = percent(rates["follower"] / rates["leader"])
    if Gluster.title in rates:
        row["--listen off / GlusterFS"] = times(rates["--listen off"] / rates[Gluster.title])
        row["follower / GlusterFS"] = times(rates["follower"] / rates[Gluster.title])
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

        def mounted(way: str) -> Readings:
            with shared_mounts(volume, *WAYS[way]) as mounts:
                return run_workloads(mounts, options.workloads, options.sizes)

        rates = medians({way: partial(mounted, way) for way in WAYS} | subjects, options.rounds)
    alone, shared = Table("Workloads"), Table("Other ways to mount")
    for workload in options.workloads:
        alone.rows.append(_row(workload, {title: rates[title][workload] for title in targets}))
        shared.rows.append(_shared_row(workload, {name: rates[name][workload] for name in rates}))
    return [alone, shared]
