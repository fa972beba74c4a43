"""Operations, mounting and memory, as a volume grows to a million files."""

import os
import shutil
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import procfs
from commands import run, seconds_for
from options import Options
from population import Population
from report import Figure, Table, against_limit, times, verdict, without_limit
from rounds import Readings, drop_kernel_caches, medians
from sizes import MIB, Sizes
from targets.volume import Volume, new_volume
from workloads import write_stream, write_synced_files

# Whether each shape is a tree.
SHAPES = {"one directory": False, "tree": True}
OPERATIONS = ["create", "stat", "unlink", "stat after a remount"]
STREAM = "streaming writer"
# Above this, only the tree is measured, and the kernel is not made to hold every inode.
MAX_FILES_HELD = 2_000_000

GROWTH_LIMIT = 1.5
MOUNT_SECONDS_LIMITS = {"clean unmount": 1, "SIGKILL": 5}
MEMORY_MIB_LIMITS = {"mount": 512, "server": 64}


def _shapes(sizes: Sizes) -> list[str]:
    return list(SHAPES) if sizes.many_files <= MAX_FILES_HELD else ["tree"]


def _drop_inodes(sizes: Sizes) -> None:
    """Drops the kernel's names and inodes only: the servers' cached blocks stay."""
    if sizes.cold:
        Path("/proc/sys/vm/drop_caches").write_text("2")


def _wait_for_quiet(volume: Volume, sizes: Sizes) -> None:
    """Lets the daemon take in the inodes that the kernel forgot, and commit."""
    sync_directory(volume.mount_point)
    time.sleep(sizes.seconds / 10)


def sync_directory(directory: Path) -> None:
    descriptor = os.open(directory, os.O_DIRECTORY)
    os.fsync(descriptor)
    os.close(descriptor)


def create_file(path: str) -> None:
    os.close(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL))


def _operation_costs(volume: Volume, files: Population, sizes: Sizes) -> Readings:
    """Microseconds for each of OPERATIONS, on files that the kernel does not know."""

    def cost(operation: Callable[[str], object], paths: list[str]) -> float:
        _drop_inodes(sizes)
        _wait_for_quiet(volume, sizes)
        start = time.monotonic()
        for path in paths:
            operation(path)
        sync_directory(files.root)
        return (time.monotonic() - start) / len(paths) * 1e6

    count = sizes.sampled_files
    return {
        "create": cost(create_file, files.to_create(count)),
        "stat": cost(os.stat, files.sample(count)),
        "unlink": cost(os.unlink, files.to_remove(count)),
    }


def _cold_stat_cost(files: Population, sizes: Sizes) -> float:
    paths = files.sample(sizes.sampled_files)
    return seconds_for(lambda: list(map(os.stat, paths))) / len(paths) * 1e6


def _mount_seconds(volume: Volume, sizes: Sizes) -> float:
    drop_kernel_caches(sizes)
    return seconds_for(volume.mount) + seconds_for(lambda: os.listdir(volume.mount_point))


def _mount_seconds_after_crash(volume: Volume, sizes: Sizes) -> float:
    recent = volume.mount_point / "recent"
    write_synced_files(recent, sizes.files_before_crash)
    volume.kill_daemon()
    seconds = _mount_seconds(volume, sizes)
    shutil.rmtree(recent)
    return seconds


def _peak_memory(volume: Volume) -> Readings:
    return {
        "mount": procfs.peak_memory(volume.daemon_pid()) / MIB,
        "server": max(map(procfs.peak_memory, volume.server_pids())) / MIB,
    }


def grow(files: Population, count: int, sizes: Sizes) -> None:
    while len(files) < count:
        _drop_inodes(sizes)
        files.grow_to(min(count, len(files) + sizes.few_files))


def _measure_at(count: int, volume: Volume, files: Population, sizes: Sizes) -> Readings:
    grow(files, count, sizes)
    readings = {**_operation_costs(volume, files, sizes), **_peak_memory(volume)}
    volume.unmount()
    readings["clean unmount"] = _mount_seconds(volume, sizes)
    readings["stat after a remount"] = _cold_stat_cost(files, sizes)
    readings["SIGKILL"] = _mount_seconds_after_crash(volume, sizes)
    if count > MAX_FILES_HELD:
        return readings
    # A stat of every file leaves the kernel holding every inode. It also warms the daemon's
    # cache again, as if the files that come next had been made with no remount in between.
    run("du", "--summarize", files.root)
    readings["mount, inodes held"] = _peak_memory(volume)["mount"]
    return readings


def _operations_table(readings: dict[str, Readings], sizes: Sizes) -> Table:
    table = Table(
        "Cost of an operation",
        f"Microseconds, over {sizes.sampled_files:,} random files that the kernel has not cached. "
        "Changes are timed until they are durable.",
    )
    for shape in _shapes(sizes):
        for operation in OPERATIONS:
            few, many = (readings[shape][f"{size} {operation}"] for size in ["few", "many"])
            table.rows.append({
                "shape": shape,
                "operation": operation,
                f"{sizes.few_files:,} files": Figure(few),
                f"{sizes.many_files:,} files": Figure(many),
                "growth": times(many / few),
                f"under {GROWTH_LIMIT}x": verdict(many / few < GROWTH_LIMIT),
            })
    return table


def _mounting_table(readings: dict[str, Readings], sizes: Sizes) -> Table:
    rows = [
        against_limit(
            f"{count:,} files, {shape}, after {event}",
            Figure(readings[shape][f"{size} {event}"], "{:.2f} s"),
            limit,
        )
        for event, limit in MOUNT_SECONDS_LIMITS.items()
        for shape in _shapes(sizes)
        for size, count in [("few", sizes.few_files), ("many", sizes.many_files)]
    ]
    note = f"With cold caches. SIGKILL comes right after {sizes.files_before_crash:,} synced files."
    return Table("Time to mount", note, rows)


def _memory_table(readings: dict[str, Readings], sizes: Sizes) -> Table:
    def mib(subject: str, key: str) -> Figure:
        return Figure(readings[subject][key], "{:,.0f} MiB")

    table = Table(
        "Peak resident memory",
        f"While files are made, the kernel's inodes are dropped after every {sizes.few_files:,}. "
        "For the rows where it holds them, a new mount stats every file and nothing is dropped.",
    )
    for program, limit in MEMORY_MIB_LIMITS.items():
        table.rows.append(against_limit(f"{program}, {STREAM}", mib(STREAM, program), limit))
        for shape in _shapes(sizes):
            what = f"{program}, {sizes.many_files:,} files, {shape}"
            table.rows.append(against_limit(what, mib(shape, f"many {program}"), limit))
    for shape in SHAPES if sizes.many_files <= MAX_FILES_HELD else []:
        what = f"mount, {sizes.many_files:,} files, {shape}, kernel holds the inodes"
        table.rows.append(without_limit(what, mib(shape, "many mount, inodes held")))
    return table


def measure(options: Options, binaries: Path, scratch: Path) -> list[Table]:
    sizes = options.sizes

    def stream() -> Readings:
        with new_volume(scratch, binaries) as volume:
            write_stream(volume.mount_point, sizes.huge_file_mib)
            return _peak_memory(volume)

    def populate(as_tree: bool) -> Readings:
        with new_volume(scratch, binaries) as volume:
            files = Population(volume.mount_point / "files", as_tree)
            return {
                f"{size} {key}": value
                for size, count in [("few", sizes.few_files), ("many", sizes.many_files)]
                for key, value in _measure_at(count, volume, files, sizes).items()
            }

    subjects: dict[str, Callable[[], Readings]] = {STREAM: stream}
    subjects.update({shape: partial(populate, SHAPES[shape]) for shape in _shapes(sizes)})
    readings = medians(subjects, options.rounds)
    return [table(readings, sizes) for table in (_operations_table, _mounting_table, _memory_table)]
