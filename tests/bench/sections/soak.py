"""Real programs for a long time, while servers are killed and repaired."""

import itertools
import random
import shutil
import statistics
import sys
import threading
import time
from collections import Counter
from pathlib import Path

import procfs
from commands import Failure
from options import Options
from report import Cell, Figure, Table
from sizes import MIB
from soak_loads import LOADS
from targets.target import SERVERS
from targets.volume import Volume, new_volume

# Never killed, so that a leak in it can show.
SURVIVOR = 0
SPELL_SECONDS = 10
QUARTERS = ["first", "second", "third", "last"]


class Loads:
    """Runs each load again and again, on a thread of its own."""

    def __init__(self, root: Path) -> None:
        self.passes: Counter[str] = Counter()
        self._failures: list[str] = []
        self._stop = threading.Event()
        self._threads = [
            threading.Thread(target=self._repeat, args=(name, root / name), daemon=True)
            for name in LOADS
        ]
        for thread in self._threads:
            thread.start()

    def _repeat(self, name: str, directory: Path) -> None:
        try:
            directory.mkdir()
            while not self._stop.is_set():
                LOADS[name](directory, self.passes[name])
                self.passes[name] += 1
        except Exception as error:
            self._failures.append(f"{name}, pass {self.passes[name]}: {error}")
            self._stop.set()

    def go_on_for(self, seconds: float) -> None:
        self._stop.wait(seconds)
        if self._failures:
            raise Failure(self._failures[0])

    def finish(self) -> None:
        self._stop.set()
        for thread in self._threads:
            thread.join()
        self.go_on_for(0)


def _lose_and_regain(volume: Volume, loads: Loads, server: int, loses_disk: bool) -> None:
    volume.kill_server(server)
    loads.go_on_for(SPELL_SECONDS)
    if loses_disk:
        shutil.rmtree(volume.data_directory(server))
    volume.start_server(server)
    if loses_disk:
        volume.wait_for_state(server, "blank")
        volume.admin("repair", server)
    volume.wait_for_state(server, "online")


def _sample(volume: Volume) -> dict[str, float]:
    sample: dict[str, float] = {}
    for name, pid in [("mount", volume.daemon_pid()), ("server", volume.server_pids()[SURVIVOR])]:
        sample[f"{name}, MiB resident"] = procfs.memory(pid) / MIB
        sample[f"{name}, descriptors"] = procfs.descriptors(pid)
    files = volume.data_directory(SURVIVOR).iterdir()
    sample["server, MiB on disk"] = sum(file.stat().st_blocks for file in files) * 512 / MIB
    return sample


def _by_quarter(samples: list[dict[str, float]], figure: str) -> dict[str, Cell]:
    row: dict[str, Cell] = {"figure": figure}
    for number, quarter in enumerate(QUARTERS):
        start, end = (len(samples) * edge // len(QUARTERS) for edge in (number, number + 1))
        part = samples[start:max(end, start + 1)]
        row[quarter] = Figure(statistics.median(sample[figure] for sample in part))
    return row


def measure(options: Options, binaries: Path, scratch: Path) -> list[Table]:
    samples, victims = [], random.Random(1)
    with new_volume(scratch, binaries) as volume:
        loads, end = Loads(volume.mount_point), time.monotonic() + options.minutes * 60
        for loses_disk in itertools.cycle([False, True]):
            _lose_and_regain(volume, loads, victims.randrange(SURVIVOR + 1, SERVERS), loses_disk)
            loads.go_on_for(SPELL_SECONDS)
            samples.append(_sample(volume))
            print(*(f"{key}: {value:.0f};" for key, value in samples[-1].items()), file=sys.stderr)
            if time.monotonic() > end:
                break
        loads.finish()
        volume.remount()
        found = volume.admin("verifyall", "--deep")
        if found["damaged"]:
            raise Failure(f"the volume is damaged: {found}")
    passes = ", ".join(f"{count:,} of {name}" for name, count in loads.passes.items())
    note = (
        f"Medians by quarter of {options.minutes} minutes. {len(samples)} servers were killed, "
        f"{len(samples) // 2} with their disks. No pass failed: {passes}."
    )
    return [Table("Soak", note, [_by_quarter(samples, figure) for figure in samples[0]])]
