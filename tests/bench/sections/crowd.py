"""Many applications at once on one file, over three mounts."""

import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from commands import Failure
from options import Options
from report import Figure, Table, against_limit
from rounds import Readings, medians
from targets.shared_mounts import shared_mounts
from targets.volume import new_volume

CALLERS = 500
RECORD = 679
LIMIT = 1.0


def _record(number: int) -> bytes:
    return f"{number:0{RECORD - 1}}\n".encode()


def _all_at_once(paths: list[Path], flags: int, call: Callable[[int, int], object]) -> float:
    """Seconds until each caller has opened the file on its mount, made its call, and closed it."""
    start = threading.Barrier(CALLERS + 1)

    def caller(number: int) -> None:
        start.wait()
        descriptor = os.open(paths[number % len(paths)], flags)
        call(descriptor, number)
        os.close(descriptor)

    with ThreadPoolExecutor(CALLERS) as threads:
        calls = [threads.submit(caller, number) for number in range(CALLERS)]
        began = time.monotonic()
        start.wait()
        for pending in calls:
            pending.result()
        return time.monotonic() - began


def _one_round(points: list[Path]) -> Readings:
    records = [_record(number) for number in range(CALLERS)]
    logs, tables = ([point / name for point in points] for name in ("log", "table"))
    logs[0].write_bytes(b"")
    tables[0].write_bytes(b"")
    found = [b""] * CALLERS

    def read(file: int, number: int) -> None:
        found[number] = os.pread(file, RECORD, number * RECORD)

    seconds = {
        "append": _all_at_once(
            logs, os.O_WRONLY | os.O_APPEND, lambda file, n: os.write(file, records[n])
        ),
        "write": _all_at_once(
            tables, os.O_WRONLY, lambda file, n: os.pwrite(file, records[n], n * RECORD)
        ),
        "read": _all_at_once(tables, os.O_RDONLY, read),
    }
    if found != records or sorted(logs[-1].read_bytes().splitlines(keepends=True)) != records:
        raise Failure("the records that were read are not those that were written")
    return seconds


def measure(options: Options, binaries: Path, scratch: Path) -> list[Table]:
    with new_volume(scratch, binaries) as volume, shared_mounts(volume, [[], [], []], 0) as mounts:
        seconds = medians({"crowd": lambda: _one_round(mounts.points)}, options.rounds)["crowd"]
    rows = [
        against_limit(f"{CALLERS} callers each {verb} {RECORD} bytes", figure, LIMIT)
        for verb, figure in ((verb, Figure(took, "{:.2f} s")) for verb, took in seconds.items())
    ]
    return [Table("A crowd on three mounts", rows=rows)]
