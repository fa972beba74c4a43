"""Cold operations among few and among many files, in the home lab."""

import os
import time
from collections.abc import Callable
from pathlib import Path

from options import Options
from population import Population
from report import Figure, Table, times
from rounds import Readings, go_cold, medians
from sections.scale import create_file, grow, sync_directory
from targets.lab_volume import HARDWARE_NOTE, home_lab

OPERATIONS = ["stat", "create", "unlink"]


def measure(options: Options, binaries: Path, scratch: Path) -> list[Table]:
    sizes = options.sizes
    counts = [sizes.few_files, sizes.many_files]
    with home_lab(scratch, binaries) as new_volume:
        def one_round() -> Readings:
            readings = {}
            with new_volume() as volume:
                files = Population(volume.mount_point / "files", as_tree=True)
                work: list[tuple[Callable[[str], object], Callable[[int], list[str]]]] = [
                    (os.stat, files.sample),
                    (create_file, files.to_create),
                    (os.unlink, files.to_remove),
                ]
                for count in counts:
                    grow(files, count, sizes)
                    for name, (operation, choose) in zip(OPERATIONS, work):
                        paths = choose(sizes.sampled_files)
                        go_cold(volume, sizes)
                        start = time.monotonic()
                        for path in paths:
                            operation(path)
                        sync_directory(files.root)
                        readings[f"{count} {name}"] = (time.monotonic() - start) / len(paths) * 1e6
            return readings

        costs = medians({"tree": one_round}, options.rounds)["tree"]
    table = Table(
        "Cost of a cold operation in a home lab",
        f"{HARDWARE_NOTE} Microseconds, over {sizes.sampled_files:,} random files of a tree, after "
        "a remount. Changes are timed until they are durable.",
    )
    for name in OPERATIONS:
        few, many = (costs[f"{count} {name}"] for count in counts)
        table.rows.append({
            "operation": name,
            f"{counts[0]:,} files": Figure(few),
            f"{counts[1]:,} files": Figure(many),
            "growth": times(many / few),
        })
    return [table]
