"""Work on several mounts at once. Each is driven by a thread, which mostly waits in the kernel."""

import itertools
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

from applications import APPLICATIONS, Steps, drive
from commands import seconds_for
from sizes import KIB, Sizes

# Between the calls that are timed, so that they sample the load rather than add to it.
PAUSE_SECONDS = 0.02
# For a stream to fill the buffers and queues on its way.
RUN_UP_SECONDS = 1


def _total_rate(work: Callable[[int], int], workers: int) -> float:
    """The sum of the workers' counts, for each second until the last has finished."""
    start = time.monotonic()
    with ThreadPoolExecutor(workers) as threads:
        total = sum(threads.map(work, range(workers)))
    return total / (time.monotonic() - start)


def write_at_once(directories: list[Path], sizes: Sizes) -> float:
    """Writes a large file in each directory, until it is durable. Returns MiB a second in all."""

    def write(number: int) -> int:
        with closing(APPLICATIONS["seq-write"](directories[number], sizes)) as steps:
            return sum(1 for _ in itertools.islice(steps, sizes.big_file_mib))

    return _total_rate(write, len(directories))


def churn_at_once(directories: list[Path], sizes: Sizes) -> float:
    """Creates, writes and removes files of 4 KiB, under names that differ between the directories.

    Returns files a second in all.
    """
    content = os.urandom(4 * KIB)
    deadline = time.monotonic() + sizes.seconds

    def churn(number: int) -> int:
        count = 0
        while time.monotonic() < deadline:
            path = directories[number] / f"{number}-{count}"
            path.write_bytes(content)
            path.unlink()
            count += 1
        return count

    return _total_rate(churn, len(directories))


@contextmanager
def streaming_into(directory: Path, sizes: Sizes) -> Iterator[None]:
    """Writes a large file over and over, for as long as the context lasts."""
    done = threading.Event()
    with ThreadPoolExecutor(1) as thread:
        steps = APPLICATIONS["seq-write"](directory, sizes)
        stream = thread.submit(drive, steps, float("inf"), done.is_set)
        try:
            time.sleep(RUN_UP_SECONDS)
            yield
        finally:
            done.set()
        stream.result()


def _names(sizes: Sizes) -> list[str]:
    """Enough that `latencies` never needs one twice."""
    return [f"name{number}" for number in range(round(sizes.seconds / PAUSE_SECONDS) + 2)]


def create_names(directory: Path, sizes: Sizes) -> None:
    directory.mkdir()
    for name in _names(sizes):
        os.mknod(directory / name)


def look_ups(directory: Path, sizes: Sizes) -> Steps:
    """Looks up each name from `create_names` once, without walking the path to it again."""
    descriptor = os.open(directory, os.O_PATH)
    try:
        for name in _names(sizes):
            os.stat(name, dir_fd=descriptor)
            yield
    finally:
        os.close(descriptor)


def latencies(steps: Steps, sizes: Sizes) -> list[float]:
    """Seconds for each step but the first, which also opens what the others use."""
    taken: list[float] = []
    with closing(steps):
        next(steps)
        deadline = time.monotonic() + sizes.seconds
        while not taken or time.monotonic() < deadline:
            time.sleep(PAUSE_SECONDS)
            taken.append(seconds_for(lambda: next(steps)))
    return taken
