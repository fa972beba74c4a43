"""What three busy mounts in the home lab do to each other."""

import statistics
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import contention
from applications import APPLICATIONS
from options import Options
from report import Cell, Figure, Table, percent, times
from rounds import Readings, flush_machine, medians
from sizes import Sizes, for_lab
from targets.lab_volume import HARDWARE_NOTE, home_lab
from targets.shared_mounts import SharedMounts, shared_mounts
from targets.volume import Volume

MOUNTS = LEADER, FOLLOWER, OTHER_FOLLOWER = range(3)

# The mounts that are busy in each case. The first case is what the others are compared with.
WRITERS = {"the leader": [LEADER], "all three": list(MOUNTS)}
CHURNERS = {
    "one follower": [FOLLOWER],
    "the leader and a follower": [LEADER, FOLLOWER],
    "two followers": [FOLLOWER, OTHER_FOLLOWER],
}
STREAMERS = {"idle": None, "the leader streams": LEADER, "a follower streams": OTHER_FOLLOWER}

PROBES = {"look-up": contention.look_ups, "write and fsync": APPLICATIONS["append-fsync"]}
SUMMARIES: dict[str, Callable[[list[float]], float]] = {"median": statistics.median, "worst": max}


def _three_mounts(volume: Volume) -> AbstractContextManager[SharedMounts]:
    return shared_mounts(volume, [[] for _ in MOUNTS], LEADER)


def _large_files(volume: Volume, sizes: Sizes) -> Readings:
    rates = {}
    with _three_mounts(volume) as mounts:
        for case, writers in WRITERS.items():
            directories = [mounts.points[mount] / f"{case} {mount}" for mount in writers]
            for directory in directories:
                directory.mkdir()
            flush_machine(sizes)
            rates[case] = contention.write_at_once(directories, sizes)
    return rates


def _small_files(volume: Volume, sizes: Sizes) -> Readings:
    rates = {}
    with _three_mounts(volume) as mounts:
        for case, churners in CHURNERS.items():
            directories = [mounts.points[mount] / case for mount in churners]
            directories[0].mkdir()
            flush_machine(sizes)
            rates[case] = contention.churn_at_once(directories, sizes)
    return rates


def _latencies(volume: Volume, sizes: Sizes) -> Readings:
    for case in STREAMERS:
        contention.create_names(volume.mount_point / case, sizes)
        (volume.mount_point / f"stream for {case}").mkdir()
    seconds = {}
    with _three_mounts(volume) as mounts:
        for case, streamer in STREAMERS.items():
            # Fills the leader's cache, or the first case alone would pay for reading the disks.
            list(contention.look_ups(mounts.points[LEADER] / case, sizes))
            flush_machine(sizes)
            load: AbstractContextManager[None] = nullcontext()
            if streamer is not None:
                directory = mounts.points[streamer] / f"stream for {case}"
                load = contention.streaming_into(directory, sizes)
            with load:
                for call, probe in PROBES.items():
                    steps = probe(mounts.points[FOLLOWER] / case, sizes)
                    taken = contention.latencies(steps, sizes)
                    for summary, summarise in SUMMARIES.items():
                        seconds[f"{call}, {case}, {summary}"] = summarise(taken)
    return seconds


def _rate_rows(unit: str, rates: Readings) -> list[dict[str, Cell]]:
    first = next(iter(rates))
    return [
        {"busy mounts": case, unit: Figure(rate), f"against {first}": percent(rate / rates[first])}
        for case, rate in rates.items()
    ]


def _latency_row(call: str, case: str, seconds: Readings) -> dict[str, Cell]:
    row: dict[str, Cell] = {"call": call, "meanwhile": case}
    for summary in SUMMARIES:
        took, idle = (seconds[f"{call}, {when}, {summary}"] for when in (case, "idle"))
        row[summary] = Figure(took * 1000, "{:,.2f} ms")
        row[f"{summary} / idle"] = times(took / idle)
    return row


def _latency_rows(seconds: Readings) -> list[dict[str, Cell]]:
    return [_latency_row(call, case, seconds) for call in PROBES for case in STREAMERS]


@dataclass(frozen=True)
class Part:
    title: str
    note: str
    one_round: Callable[[Volume, Sizes], Readings]
    rows: Callable[[Readings], list[dict[str, Cell]]]


# Under the workload that selects each with --only.
PARTS = {
    "seq-write": Part(
        "Large files on three mounts",
        f"{HARDWARE_NOTE} Each busy mount writes a file of its own, until it is durable.",
        _large_files,
        partial(_rate_rows, "MiB/s in all"),
    ),
    "append-fsync": Part(
        "Latency on a follower, beside a stream",
        "A look-up is a stat of a name that only the leader has cached. A write appends 4 KiB. "
        "Another mount writes the stream. The worst is the median of each round's worst.",
        _latencies,
        _latency_rows,
    ),
    "untar": Part(
        "Small files in one directory",
        "Each busy mount, of three, creates a file, writes 4 KiB, closes it and removes it.",
        _small_files,
        partial(_rate_rows, "files/s in all"),
    ),
}


def measure(options: Options, binaries: Path, scratch: Path) -> list[Table]:
    parts = [part for workload, part in PARTS.items() if workload in options.workloads]
    if not parts:
        return []
    with home_lab(scratch, binaries) as new_volume:
        def one_round(part: Part) -> Readings:
            with new_volume() as volume:
                return part.one_round(volume, for_lab(options.sizes))

        readings = medians({part.title: partial(one_round, part) for part in parts}, options.rounds)
    return [Table(part.title, part.note, part.rows(readings[part.title])) for part in parts]
