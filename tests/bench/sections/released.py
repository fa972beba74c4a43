"""Every workload on loopback, beside the programs of the last release."""

from functools import partial
from pathlib import Path

from options import Options
from report import Figure, Table, times
from rounds import Readings, medians, run_workloads
from targets.volume import new_volume
from workloads import WORKLOADS


def measure(options: Options, binaries: Path, scratch: Path) -> list[Table]:
    assert options.released is not None
    builds = {"released": options.released, "this build": binaries}

    def one_round(build: str) -> Readings:
        with new_volume(scratch, builds[build]) as volume:
            return run_workloads(volume, options.workloads, options.sizes)

    rates = medians({build: partial(one_round, build) for build in builds}, options.rounds)
    table = Table("Beside the last release")
    for workload in options.workloads:
        table.rows.append({
            "workload": workload,
            "unit": WORKLOADS[workload].unit,
            **{build: Figure(rates[build][workload]) for build in builds},
            "ratio": times(rates["this build"][workload] / rates["released"][workload]),
        })
    return [table]
