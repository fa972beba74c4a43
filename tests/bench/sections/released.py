"""Every workload on loopback, and the space of a tree, beside the programs of the last release."""

import time
from functools import partial
from pathlib import Path

from options import Options
from report import Cell, Figure, Table, times
from rounds import Readings, medians, run_workloads
from sizes import MIB
from targets.volume import new_volume
from workloads import WORKLOADS


def measure(options: Options, binaries: Path, scratch: Path) -> list[Table]:
    assert options.released is not None
    builds = {"released": options.released, "this build": binaries}

    def one_round(build: str) -> Readings:
        with new_volume(scratch, builds[build]) as volume:
            return run_workloads(volume, options.workloads, options.sizes)

    def tree_mib(build: str) -> float:
        with new_volume(scratch, builds[build]) as volume:
            before = volume.stored_bytes()
            WORKLOADS["untar"].rate(volume.mount_point, options.sizes)
            time.sleep(options.sizes.settle_seconds)
            return (volume.stored_bytes() - before) / MIB

    rates = medians({build: partial(one_round, build) for build in builds}, options.rounds)
    table = Table("Beside the last release")
    for workload in options.workloads:
        table.rows.append({
            "workload": workload,
            "unit": WORKLOADS[workload].unit,
            **{build: Figure(rates[build][workload]) for build in builds},
            "ratio": times(rates["this build"][workload] / rates["released"][workload]),
        })
    space = {build: tree_mib(build) for build in builds}
    row: dict[str, Cell] = {build: Figure(mib, "{:.1f}") for build, mib in space.items()}
    row["ratio"] = Figure(space["this build"] / space["released"], "{:.3f}x")
    return [table, Table("MiB that the tree of untar takes on the servers", rows=[row])]
