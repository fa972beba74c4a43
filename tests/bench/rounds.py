"""Repeats measurements, alternating between their subjects, and takes medians."""

import os
import shutil
import statistics
import sys
from collections.abc import Callable, Mapping
from pathlib import Path

from sizes import Sizes
from targets.target import Target
from workloads import WORKLOADS

Readings = dict[str, float]


def flush_machine(sizes: Sizes) -> None:
    if sizes.cold:
        os.sync()


def drop_kernel_caches(sizes: Sizes) -> None:
    if sizes.cold:
        os.sync()
        Path("/proc/sys/vm/drop_caches").write_text("3")


def go_cold(target: Target, sizes: Sizes) -> None:
    """Empties the client's caches, and the kernel's, which are also the servers'."""
    target.remount()
    drop_kernel_caches(sizes)


def run_workloads(target: Target, names: list[str], sizes: Sizes) -> Readings:
    """Runs the named workloads, and those that make their files, in a new directory."""
    needed = {*names, *(WORKLOADS[name].after for name in names)}
    directory = target.mount_point / "work"
    directory.mkdir()
    rates = {}
    for name, workload in WORKLOADS.items():
        if name not in needed:
            continue
        if workload.cold:
            go_cold(target, sizes)
        else:
            flush_machine(sizes)
        rates[name] = workload.rate(directory, sizes)
    shutil.rmtree(directory)
    return {name: rates[name] for name in names}


def medians(subjects: Mapping[str, Callable[[], Readings]], rounds: int) -> dict[str, Readings]:
    """Subjects take turns, so that a slow spell of the machine falls on all of them."""
    taken: dict[str, list[Readings]] = {name: [] for name in subjects}
    for number in range(1, rounds + 1):
        for name, measure in subjects.items():
            print(f"round {number} of {rounds}: {name}", file=sys.stderr, flush=True)
            taken[name].append(measure())
    return {
        name: {key: statistics.median(readings[key] for readings in series) for key in series[0]}
        for name, series in taken.items()
    }
