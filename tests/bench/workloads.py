"""The eleven workloads. Each gives a rate, and one that writes is timed until it is durable."""

import io
import json
import os
import random
import sqlite3
import tarfile
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from commands import run, seconds_for
from sandbox import MEMORY
from sizes import KIB, MIB, Sizes

BIG_FILE = "big"
# FUSE does not pass syncfs on to every filesystem, so the directory is synced as well.
MAKE_DURABLE = "sync -f . && sync ."


@dataclass(frozen=True)
class Workload:
    unit: str
    rate: Callable[[Path, Sizes], float]
    # The workload whose files this one uses.
    after: str | None = None
    cold: bool = False


def _fio(directory: Path, mib: int, pattern: str, block: int, *extra: str) -> float:
    """Returns operations a second."""
    output = run(
        "fio", "--name=bench", f"--filename={BIG_FILE}", f"--size={mib}m", f"--rw={pattern}",
        f"--bs={block}", "--fallocate=none", "--refill_buffers", "--randrepeat=0",
        "--group_reporting", "--output-format=json", *extra, cwd=directory,
    )
    # Warnings may come before the JSON.
    (job,) = json.loads(output[output.index("{"):])["jobs"]
    return float(job["write" if pattern.endswith("write") else "read"]["iops"])


def write_stream(directory: Path, mib: int) -> float:
    """Writes BIG_FILE, and returns MiB a second."""
    return _fio(directory, mib, "write", MIB, "--end_fsync=1")


def read_stream(directory: Path, mib: int) -> float:
    return _fio(directory, mib, "read", MIB)


def write_synced_files(directory: Path, count: int) -> None:
    """Creates `directory`, and in it files of 8 KiB, each synced before the next."""
    directory.mkdir()
    for number in range(count):
        with open(directory / str(number), "xb", buffering=0) as file:
            file.write(os.urandom(8 * KIB))
            os.fsync(file)


def _random_reads(readers: int) -> Callable[[Path, Sizes], float]:
    return lambda directory, sizes: _fio(
        directory, sizes.big_file_mib, "randread", 4 * KIB,
        f"--numjobs={readers}", "--time_based", f"--runtime={sizes.seconds}",
    )


def overwrite_at_random(directory: Path, file_mib: int, block: int, mib: int) -> float:
    return _fio(directory, file_mib, "randwrite", block, f"--io_size={mib}m", "--end_fsync=1")


def _random_writes(directory: Path, sizes: Sizes) -> float:
    return overwrite_at_random(directory, sizes.big_file_mib, 4 * KIB, sizes.random_write_mib)


def _repeat(operation: Callable[[], object], seconds: float) -> float:
    start, count = time.monotonic(), 0
    while (elapsed := time.monotonic() - start) < seconds:
        operation()
        count += 1
    return count / elapsed


def _synced_appends(directory: Path, sizes: Sizes) -> float:
    with open(directory / "log", "ab", buffering=0) as log:
        def append() -> None:
            log.write(os.urandom(4 * KIB))
            os.fsync(log)

        return _repeat(append, sizes.seconds)


def _sqlite_commits(directory: Path, sizes: Sizes) -> float:
    # With no isolation level, each statement is a transaction.
    with closing(sqlite3.connect(directory / "db", isolation_level=None)) as database:
        database.execute("CREATE TABLE records (body BLOB)")
        insert = "INSERT INTO records VALUES (randomblob(200))"
        return _repeat(lambda: database.execute(insert), sizes.seconds)


@cache
def _source_archive(files: int) -> Path:
    """Incompressible files, 20 a directory, sized like source code: log-normal about 4 KiB."""
    path = MEMORY / "tree.tar"
    generator = random.Random(5)
    with tarfile.open(path, "w") as archive:
        for number in range(files):
            member = tarfile.TarInfo(f"tree/d{number // 500}/e{number // 20}/file{number}.c")
            member.size = min(MIB, int(generator.lognormvariate(8.3, 1.3)))
            archive.addfile(member, io.BytesIO(generator.randbytes(member.size)))
    return path


def _over_tree(script: str) -> Callable[[Path, Sizes], float]:
    """Files a second for a shell script, in which $1 is the archive."""

    def rate(directory: Path, sizes: Sizes) -> float:
        archive = _source_archive(sizes.tree_files)
        command = ["bash", "-o", "pipefail", "-c", f"({script}) >/dev/null", "bash", archive]
        return sizes.tree_files / seconds_for(lambda: run(*command, cwd=directory))

    return rate


# In the order in which they run.
WORKLOADS = {
    "seq-write": Workload("MiB/s", lambda where, sizes: write_stream(where, sizes.big_file_mib)),
    "seq-read": Workload(
        "MiB/s", lambda where, sizes: read_stream(where, sizes.big_file_mib), "seq-write", cold=True
    ),
    "rand-read-4k": Workload("op/s", _random_reads(1), "seq-write", cold=True),
    "rand-read-4k-x8": Workload("op/s", _random_reads(8), "seq-write", cold=True),
    "rand-write-4k": Workload("op/s", _random_writes, "seq-write", cold=True),
    "append-fsync": Workload("op/s", _synced_appends),
    "sqlite-commit": Workload("op/s", _sqlite_commits),
    "untar": Workload("files/s", _over_tree(f'tar xf "$1" && {MAKE_DURABLE}')),
    "ls-lR": Workload("files/s", _over_tree("ls -lR tree"), "untar", cold=True),
    # Through cat, because tar does not read files when it sees that it writes to /dev/null.
    "read-tree": Workload("files/s", _over_tree("tar cf - tree | cat"), "untar", cold=True),
    "rm-tree": Workload("files/s", _over_tree(f"rm -rf tree && {MAKE_DURABLE}"), "untar"),
}
