"""What it takes to make a snapshot or a copy, and what many snapshots cost the other work."""

import os
import statistics
from dataclasses import replace
from functools import partial
from pathlib import Path

from commands import Failure, run, seconds_for
from options import Options
from population import Population
from report import Figure, Table, against_limit, percent, verdict, without_limit
from rounds import Readings, flush_machine, go_cold, medians, run_workloads
from sizes import KIB, MIB, Sizes
from targets.volume import Volume, new_volume
from workloads import BIG_FILE, WORKLOADS, write_stream

CREATE_MS_LIMIT = 100
COPY_SECONDS_LIMIT = 1
KEPT_GOAL = 0.90
TIMED_SNAPSHOTS = 5
# Shorter than elsewhere, as every workload runs twice in each round.
WORKLOAD_SECONDS = 3
SOURCES = {"a live file": BIG_FILE, "out of a snapshot": f".snapshots/source/{BIG_FILE}"}


def _create_ms(volume: Volume, files: Population, count: int, sizes: Sizes) -> float:
    """Of the whole command, on a volume that has changed since the last and is idle now."""
    files.grow_to(count)
    taken = []
    for number in range(TIMED_SNAPSHOTS):
        os.utime(files.root)
        # Listing commits.
        volume.admin("snapshot", "list")
        flush_machine(sizes)
        taken.append(seconds_for(partial(volume.admin, "snapshot", "create", f"{count}-{number}")))
    return statistics.median(taken) * 1000


def _creating(options: Options, binaries: Path, scratch: Path) -> Table:
    table = Table(
        "Time to create a snapshot",
        f"The whole command, on an idle volume. Medians of {TIMED_SNAPSHOTS}.",
    )
    with new_volume(scratch, binaries) as volume:
        files = Population(volume.mount_point / "files", as_tree=True)
        for count in [options.sizes.small_volume_files, options.sizes.many_files]:
            taken = Figure(_create_ms(volume, files, count, options.sizes), "{:.1f} ms")
            table.rows.append(against_limit(f"{count:,} files", taken, CREATE_MS_LIMIT))
    return table


def _used_bytes(volume: Volume) -> int:
    volume.admin("snapshot", "list")
    space = os.statvfs(volume.mount_point)
    return (space.f_blocks - space.f_bfree) * space.f_frsize


def _copy(volume: Volume, source: str, sizes: Sizes) -> Readings:
    go_cold(volume, sizes)
    before, copy = _used_bytes(volume), volume.mount_point / "copy"
    readings = {
        "cp": seconds_for(partial(run, "cp", volume.mount_point / source, copy)),
        "sync": seconds_for(partial(run, "sync", copy)),
        "space": (_used_bytes(volume) - before) / MIB,
    }
    if copy.stat().st_blocks * 512 != sizes.copied_file_mib * MIB:
        raise Failure(f"the copy of {source} lacks some of its blocks")
    copy.unlink()
    return readings


def _copying(options: Options, binaries: Path, scratch: Path) -> Table:
    mib = options.sizes.copied_file_mib
    with new_volume(scratch, binaries) as volume:
        write_stream(volume.mount_point, mib)
        volume.admin("snapshot", "create", "source")
        copies = {
            name: partial(_copy, volume, source, options.sizes) for name, source in SOURCES.items()
        }
        taken = medians(copies, options.rounds)
    table = Table(f"cp of a file of {mib:,} MiB", "With cold caches.")
    for name in SOURCES:
        copy, sync = (Figure(taken[name][step], "{:.2f} s") for step in ["cp", "sync"])
        table.rows += [
            against_limit(f"{name}: cp", copy, COPY_SECONDS_LIMIT),
            without_limit(f"{name}: fsync afterwards", sync),
            without_limit(f"{name}: space taken", Figure(taken[name]["space"], "{:.1f} MiB")),
        ]
    return table


def _slowdown(options: Options, binaries: Path, scratch: Path) -> Table:
    count = options.sizes.snapshots
    sizes = replace(options.sizes, seconds=min(options.sizes.seconds, WORKLOAD_SECONDS))

    def one_round(keep: bool) -> Readings:
        with new_volume(scratch, binaries) as volume:
            for number in range(count):
                (volume.mount_point / f"file{number}").write_bytes(os.urandom(8 * KIB))
                if keep:
                    volume.admin("snapshot", "create", number)
            return run_workloads(volume, options.workloads, sizes)

    subjects = {"none": partial(one_round, False), "snapshots": partial(one_round, True)}
    rates = medians(subjects, options.rounds)
    table = Table(
        f"Speed with {count:,} snapshots",
        "Each has one file more than the one before. The workloads then make files of their own.",
    )
    for workload in options.workloads:
        kept = rates["snapshots"][workload] / rates["none"][workload]
        table.rows.append({
            "workload": workload,
            "unit": WORKLOADS[workload].unit,
            "no snapshots": Figure(rates["none"][workload]),
            "kept": percent(kept),
            f"meets {KEPT_GOAL:.0%}": verdict(kept >= KEPT_GOAL),
        })
    return table


def measure(options: Options, binaries: Path, scratch: Path) -> list[Table]:
    return [table(options, binaries, scratch) for table in (_creating, _copying, _slowdown)]
