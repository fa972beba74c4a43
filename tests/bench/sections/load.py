"""How evenly writes fall on the servers, and how many bytes a large write costs."""

import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import procfs
from options import Options
from report import Figure, Table, against_limit, without_limit
from rounds import Readings, medians
from sizes import MIB, Sizes
from targets.target import SERVERS
from targets.volume import Volume, new_volume
from workloads import write_stream, write_synced_files

IMBALANCE_LIMIT = 0.02
REQUESTS_LIMIT = 1
AMPLIFICATION_LIMIT = 1.05


def _byte_counters(volume: Volume) -> dict[str, int]:
    return {
        "wire": procfs.loopback_traffic(),
        "written": sum(map(procfs.written_to_disk, volume.server_pids())),
        "stored": volume.stored_bytes(),
    }


def _cost(volume: Volume, write: Callable[[], object], sizes: Sizes) -> Readings:
    volume.admin("stats", "--reset")
    before = _byte_counters(volume)
    write()
    # What the daemon does after the last fsync has returned is part of the cost.
    time.sleep(sizes.settle_seconds)
    after = _byte_counters(volume)
    servers = volume.admin("stats")["servers"]
    blocks = [server["blocks_written"] for server in servers]
    return {
        "imbalance": max(blocks) / statistics.fmean(blocks) - 1,
        "requests": statistics.fmean(server["requests"] for server in servers),
        **{name: after[name] - before[name] for name in after},
    }


def measure(options: Options, binaries: Path, scratch: Path) -> list[Table]:
    sizes = options.sizes

    def one_round(write: Callable[[Path], object]) -> Readings:
        with new_volume(scratch, binaries) as volume:
            return _cost(volume, partial(write, volume.mount_point), sizes)

    subjects = {
        "large write": partial(one_round, lambda root: write_stream(root, sizes.big_file_mib)),
        "synced files": partial(
            one_round, lambda root: write_synced_files(root / "files", sizes.synced_files)
        ),
    }
    large, small = medians(subjects, options.rounds).values()

    def imbalance(cost: Readings) -> Figure:
        return Figure(cost["imbalance"], "{:.2%}")

    def amplification(counter: str) -> Figure:
        data_and_parity = sizes.big_file_mib * MIB * SERVERS / (SERVERS - 1)
        return Figure(large[counter] / data_and_parity, "{:.3f}x")

    busiest = "busiest server's blocks above the mean"
    requests = Figure(small["requests"] / sizes.synced_files, "{:.2f}")
    large_rows = [
        against_limit(busiest, imbalance(large), IMBALANCE_LIMIT),
        against_limit("bytes on the wire", amplification("wire"), AMPLIFICATION_LIMIT),
        against_limit("bytes written to disk", amplification("written"), AMPLIFICATION_LIMIT),
        against_limit("disk space taken", amplification("stored"), AMPLIFICATION_LIMIT),
    ]
    small_rows = [
        against_limit(busiest, imbalance(small), IMBALANCE_LIMIT),
        against_limit("requests a server for each file", requests, REQUESTS_LIMIT),
        without_limit(
            "bytes on the wire for each file", Figure(small["wire"] / sizes.synced_files)
        ),
    ]
    note = "Bytes are multiples of data plus parity. The wire's include replies and TCP/IP headers."
    return [
        Table(f"Load of one {sizes.big_file_mib:,} MiB write", note, large_rows),
        Table(f"Load of {sizes.synced_files:,} synced 8 KiB files", rows=small_rows),
    ]
