"""Every workload on spinning disks and gigabit links: alone, on a leader and on a follower."""

from functools import partial
from pathlib import Path

from options import Options
from report import Figure, Table, percent
from rounds import Readings, medians, run_workloads
from sizes import for_lab
from targets.lab_volume import HARDWARE_NOTE, home_lab
from targets.shared_mounts import WAYS, shared_mounts
from workloads import WORKLOADS

SHARED = ["leader", "follower"]
LAB_WAYS: dict[str, tuple[list[list[str]], int]] = {
    "lone": ([[]], 0),
    **{way: WAYS[way] for way in SHARED},
}


def measure(options: Options, binaries: Path, scratch: Path) -> list[Table]:
    with home_lab(scratch, binaries) as new_volume:
        def one_round(way: str) -> Readings:
            with new_volume() as volume, shared_mounts(volume, *LAB_WAYS[way]) as mounts:
                return run_workloads(mounts, options.workloads, for_lab(options.sizes))

        rates = medians({way: partial(one_round, way) for way in LAB_WAYS}, options.rounds)
    table = Table("Workloads in a home lab", f"{HARDWARE_NOTE} The leader has an idle follower.")
    for workload in options.workloads:
        lone = rates["lone"][workload]
        table.rows.append({
            "workload": workload,
            "unit": WORKLOADS[workload].unit,
            **{way: Figure(rates[way][workload]) for way in LAB_WAYS},
            **{f"{way} / lone": percent(rates[way][workload] / lone) for way in SHARED},
        })
    return [table]
