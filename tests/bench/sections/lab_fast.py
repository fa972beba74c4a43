"""Synced writes in the home lab, with each server's journal on its disk and on an SSD."""

from functools import partial
from pathlib import Path

from options import Options
from report import Figure, Table, times
from rounds import Readings, medians, run_workloads
from sizes import for_lab
from targets.lab_volume import HARDWARE_NOTE, home_lab

SYNCED = ["append-fsync", "sqlite-commit"]


def measure(options: Options, binaries: Path, scratch: Path) -> list[Table]:
    ways: dict[str, list[str]] = {"disks alone": [], "--fast": ["--fast", str(scratch / "ssd")]}
    with home_lab(scratch, binaries) as new_volume:
        def one_round(way: str) -> Readings:
            with new_volume(*ways[way]) as volume:
                return run_workloads(volume, SYNCED, for_lab(options.sizes))

        rates = medians({way: partial(one_round, way) for way in ways}, options.rounds)
    table = Table("With an SSD", f"{HARDWARE_NOTE} The SSD is the disk under --dir.")
    for workload in SYNCED:
        table.rows.append({
            "workload": workload,
            **{f"{way}, op/s": Figure(rates[way][workload]) for way in ways},
            "gain": times(rates["--fast"][workload] / rates["disks alone"][workload]),
        })
    return [table]
