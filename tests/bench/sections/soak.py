"""Real programs and a model for a long time, with everything on, under faults and commands."""

import random
import shutil
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import procfs
from commands import Failure
from options import Options
from report import Cell, Figure, Table
from sizes import MIB
from soak.chores import CHORES
from soak.faults import FAULTS, everything_dies
from soak.loads import Loads
from soak.model import Model
from soak.scene import Scene
from soak.site import Site

SETTINGS = {"compression": "zstd", "trash": "2m", "snapshots.hourly": 2}
QUARTERS = ["first", "second", "third", "last"]

Event = Callable[[Scene], None]
Sample = dict[str, float]


def _events(chance: random.Random) -> Iterator[Event]:
    """Each comes once before any comes again."""
    while True:
        yield from chance.sample(FAULTS + CHORES, len(FAULTS + CHORES))


def _sample(site: Site) -> Sample:
    sample: Sample = {}
    for name, process in [("mount", site.survivor.mount), ("server", site.survivor.server)]:
        assert process
        sample[f"{name}, MiB resident"] = procfs.memory(process.pid) / MIB
        sample[f"{name}, descriptors"] = procfs.descriptors(process.pid)
    return sample


def _by_quarter(samples: list[Sample], figure: str) -> dict[str, Cell]:
    row: dict[str, Cell] = {"figure": figure}
    for number, quarter in enumerate(QUARTERS):
        start, end = (len(samples) * edge // len(QUARTERS) for edge in (number, number + 1))
        part = samples[start:max(end, start + 1)]
        row[quarter] = Figure(statistics.median(sample[figure] for sample in part))
    return row


def _begin(site: Site, seed: int) -> Scene:
    site.start()
    root = site.survivor.mount_point
    model = Model([machine.mount_point for machine in site.machines], random.Random(seed))
    for key, value in SETTINGS.items():
        site.admin("set", key, value)
    site.admin("quota", "set", root, "3G")
    site.admin("quota", "set", "--user", "root", "3G")
    for _ in range(50):
        model.change_something()
    return Scene(site, model, Loads(root, model), random.Random(-seed - 1))


def _soak(site: Site, options: Options) -> Table:
    scene, samples, faults = _begin(site, options.seed), [], 0
    start = time.monotonic()
    scene.loads.start()
    for event in _events(scene.chance):
        elapsed = time.monotonic() - start
        if elapsed > options.minutes * 60:
            break
        print(f"{elapsed:5.0f} s: {event.__name__}", file=sys.stderr)
        event(scene)
        site.await_health()
        scene.loads.go_on_for(1)
        samples.append(_sample(site))
        faults += event in FAULTS
    scene.loads.finish()
    everything_dies(scene)
    passes = ", ".join(f"{count:,} of {name}" for name, count in scene.loads.passes.items())
    note = (
        f"Medians by quarter of {options.minutes} minutes, with {faults} faults and "
        f"{len(samples) - faults} chores. No pass failed: {passes}."
    )
    return Table("Soak", note, [_by_quarter(samples, figure) for figure in samples[0]])


def measure(options: Options, binaries: Path, scratch: Path) -> list[Table]:
    site = Site(scratch, binaries)
    try:
        return [_soak(site, options)]
    except (Failure, OSError) as failure:
        logs = tempfile.mkdtemp(prefix="raid5-soak-logs-", dir=options.data_parent)
        shutil.copytree(site.logs, logs, dirs_exist_ok=True)
        raise Failure(f"{failure}\nThe logs of the servers and mounts are in {logs}.")
