"""Applications that run beside long work of raid5-admin, and what that costs them.

They are loops in this process rather than fio, so that they can be timed over exactly the span
of that work.
"""

import itertools
import os
import random
import subprocess
import time
from collections.abc import Callable, Generator
from contextlib import closing
from pathlib import Path

from commands import Failure
from report import Cell, Figure, percent, verdict
from rounds import go_cold
from sizes import KIB, MIB, Sizes
from targets.volume import Volume
from workloads import BIG_FILE, WORKLOADS

OUTPUT_FILE = "output"
GOAL = 0.5

# Yields after each MiB or operation. Closing it makes its writes durable.
Steps = Generator[None, None, None]
Application = Callable[[Path, Sizes], Steps]


def _stream_writes(directory: Path, sizes: Sizes) -> Steps:
    chunk = os.urandom(MIB)
    with open(directory / OUTPUT_FILE, "wb", buffering=0) as file:
        try:
            for mib in itertools.cycle(range(sizes.big_file_mib)):
                os.pwrite(file.fileno(), chunk, mib * MIB)
                yield
        finally:
            os.fsync(file)


def _stream_reads(directory: Path, _: Sizes) -> Steps:
    chunk = bytearray(MIB)
    with open(directory / BIG_FILE, "rb", buffering=0) as file:
        while True:
            while file.readinto(chunk):
                yield
            file.seek(0)
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _random_reads(directory: Path, _: Sizes) -> Steps:
    with open(directory / BIG_FILE, "rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
        size = os.fstat(file.fileno()).st_size
        while True:
            offset = random.randrange(0, size, 4 * KIB)
            os.pread(file.fileno(), 4 * KIB, offset)
            yield


def _synced_appends(directory: Path, _: Sizes) -> Steps:
    with open(directory / OUTPUT_FILE, "ab", buffering=0) as file:
        while True:
            file.write(os.urandom(4 * KIB))
            os.fsync(file)
            yield


APPLICATIONS: dict[str, Application] = {
    "seq-write": _stream_writes,
    "seq-read": _stream_reads,
    "rand-read-4k": _random_reads,
    "append-fsync": _synced_appends,
}


def drive(steps: Steps, seconds: float, interrupted: Callable[[], bool]) -> tuple[float, float]:
    """Returns steps a second, and for how long it took steps."""
    start, count, span = time.monotonic(), 0, 0.0
    with closing(steps):
        for _ in steps:
            count += 1
            span = time.monotonic() - start
            if span >= seconds or interrupted():
                break
    return count / (time.monotonic() - start), span


def during_and_without(volume: Volume, name: str, sizes: Sizes, *order: object) -> list[float]:
    """An application's rate while raid5-admin carries out `order`, and then for as long again."""
    directory, application = volume.mount_point, APPLICATIONS[name]
    admin = subprocess.Popen(volume.admin_command(*order), stdout=subprocess.PIPE, text=True)
    during, span = drive(
        application(directory, sizes), sizes.seconds, lambda: admin.poll() is not None
    )
    (directory / OUTPUT_FILE).unlink(missing_ok=True)
    said, _ = admin.communicate()
    if admin.returncode != 0:
        raise Failure(f"{order[0]} failed: {said}")

    go_cold(volume, sizes)
    without, _ = drive(application(directory, sizes), span, lambda: False)
    (directory / OUTPUT_FILE).unlink(missing_ok=True)
    return [during, without]


def comparison(name: str, during: float, without: float) -> dict[str, Cell]:
    return {
        "workload": name,
        "unit": WORKLOADS[name].unit,
        "undisturbed": Figure(without),
        "meanwhile": Figure(during),
        "kept": percent(during / without),
        f"meets {GOAL:.0%}": verdict(during >= GOAL * without),
    }
