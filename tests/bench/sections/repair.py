"""The speed of rebuilding a server whose disk was replaced, and of applications meanwhile.

The applications are loops in this process rather than fio, so that they can be timed over
exactly the span of a repair.
"""

import itertools
import os
import random
import shutil
import subprocess
import time
from collections.abc import Callable, Generator
from contextlib import closing
from pathlib import Path

from commands import Failure, seconds_for
from options import Options
from report import Figure, Table, percent, times, verdict
from rounds import Readings, drop_kernel_caches, go_cold, medians
from sizes import KIB, MIB, Sizes
from targets.volume import Volume, new_volume
from workloads import BIG_FILE, WORKLOADS, read_stream, write_stream

REPLACED_SERVER = 2
OUTPUT_FILE = "output"
APPLICATION_GOAL = 0.5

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


def _stream_reads(directory: Path, sizes: Sizes) -> Steps:
    chunk = bytearray(MIB)
    with open(directory / BIG_FILE, "rb", buffering=0) as file:
        while True:
            while file.readinto(chunk):
                yield
            file.seek(0)
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _random_reads(directory: Path, sizes: Sizes) -> Steps:
    with open(directory / BIG_FILE, "rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
        while True:
            offset = random.randrange(0, sizes.huge_file_mib * MIB, 4 * KIB)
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


def _drive(steps: Steps, seconds: float, interrupted: Callable[[], bool]) -> tuple[float, float]:
    """Returns steps a second, and for how long it took steps."""
    start, count, span = time.monotonic(), 0, 0.0
    with closing(steps):
        for _ in steps:
            count += 1
            span = time.monotonic() - start
            if span >= seconds or interrupted():
                break
    return count / (time.monotonic() - start), span


def _replace_disk(volume: Volume, sizes: Sizes) -> None:
    volume.unmount()
    volume.kill_server(REPLACED_SERVER)
    shutil.rmtree(volume.data_directory(REPLACED_SERVER))
    volume.start_server(REPLACED_SERVER)
    volume.mount()
    drop_kernel_caches(sizes)
    volume.wait_for_state(REPLACED_SERVER, "blank")


def _during_and_without(volume: Volume, application: Application, sizes: Sizes) -> list[float]:
    directory = volume.mount_point
    _replace_disk(volume, sizes)
    command = volume.admin_command("repair", REPLACED_SERVER)
    repair = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
    during, span = _drive(
        application(directory, sizes), sizes.seconds, lambda: repair.poll() is not None
    )
    said, _ = repair.communicate()
    if repair.returncode != 0:
        raise Failure(f"the repair failed: {said}")
    (directory / OUTPUT_FILE).unlink(missing_ok=True)

    go_cold(volume, sizes)
    without, _ = _drive(application(directory, sizes), span, lambda: False)
    (directory / OUTPUT_FILE).unlink(missing_ok=True)
    return [during, without]


def measure(options: Options, binaries: Path, scratch: Path) -> list[Table]:
    sizes, mib = options.sizes, options.sizes.huge_file_mib
    applications = [name for name in APPLICATIONS if name in options.workloads]

    def one_round() -> Readings:
        with new_volume(scratch, binaries) as volume:
            write_stream(volume.mount_point, mib)
            go_cold(volume, sizes)
            rates = {"read": read_stream(volume.mount_point, mib)}
            _replace_disk(volume, sizes)
            rates["repair"] = mib / seconds_for(lambda: volume.admin("repair", REPLACED_SERVER))
            for name in applications:
                rates[f"{name} during"], rates[name] = _during_and_without(
                    volume, APPLICATIONS[name], sizes
                )
            return rates

    rates = medians({"repair": one_round}, options.rounds)["repair"]
    speed = Table("Repair", f"A blank server is rebuilt, in a volume that holds {mib:,} MiB.")
    speed.rows.append({
        "user data restored, MiB/s": Figure(rates["repair"]),
        "seq-read, MiB/s": Figure(rates["read"]),
        "ratio": times(rates["repair"] / rates["read"]),
        "meets 1x": verdict(rates["repair"] >= rates["read"]),
    })
    meanwhile = Table(
        "Applications during a repair",
        f"Each runs from a cold start until its repair ends, for at most {sizes.seconds} s, "
        "and then for as long again on the healthy volume.",
    )
    for name in applications:
        kept = rates[f"{name} during"] / rates[name]
        meanwhile.rows.append({
            "workload": name,
            "unit": WORKLOADS[name].unit,
            "healthy": Figure(rates[name]),
            "during repair": Figure(rates[f"{name} during"]),
            "kept": percent(kept),
            f"meets {APPLICATION_GOAL:.0%}": verdict(kept >= APPLICATION_GOAL),
        })
    return [speed, meanwhile] if applications else [speed]
