"""What compression and encryption cost and gain, on random bytes and on C headers."""

import itertools
import os
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache, partial
from pathlib import Path

from commands import run
from lab import network
from options import Options
from report import Figure, Table, percent
from rounds import Readings, flush_machine, go_cold, medians, run_workloads
from sizes import MIB, Sizes, for_lab
from targets.lab_volume import HARDWARE_NOTE, home_lab
from targets.volume import Volume, new_volume
from workloads import BIG_FILE, WORKLOADS

HEADERS = Path("/usr/include")
ON_RANDOM = ["seq-write", "seq-read", "rand-read-4k", "append-fsync", "untar"]
ON_TEXT = ["seq-read", "rand-read-4k", "rand-read-4k-x8", "rand-write-4k"]
PLAIN, ENCRYPTED = "off", "encrypted"
WAYS = [PLAIN, "lz4", "zstd", ENCRYPTED]
SLOW_LINK = "100mbit"

# It is told whether to encrypt.
NewVolume = Callable[[bool], AbstractContextManager[Volume]]


@cache
def _text() -> list[bytes]:
    """This machine's headers end to end, in pieces of 1 MiB."""
    text = b"".join(path.read_bytes() for path in sorted(HEADERS.rglob("*.h")) if path.is_file())
    return [text[start:start + MIB] for start in range(0, len(text) - MIB, MIB)]


def _write_text(directory: Path, mib: int) -> float:
    pieces = itertools.islice(itertools.cycle(_text()), mib)
    start = time.monotonic()
    with open(directory / BIG_FILE, "wb", buffering=0) as file:
        for piece in pieces:
            file.write(piece)
        os.fsync(file)
    return mib / (time.monotonic() - start)


def _on_text(volume: Volume, workloads: list[str], sizes: Sizes) -> Readings:
    flush_machine(sizes)
    rates = {"text seq-write": _write_text(volume.mount_point, sizes.big_file_mib)}
    for name in workloads:
        go_cold(volume, sizes)
        rates[f"text {name}"] = WORKLOADS[name].rate(volume.mount_point, sizes)
    return rates


def _space(volume: Volume) -> float:
    """What a copy of the headers takes, with its metadata, as a share of their bytes."""
    before = volume.admin("usage")
    run("cp", "-a", HEADERS, volume.mount_point)
    after = volume.admin("usage")
    size = sum(path.lstat().st_size for path in HEADERS.rglob("*") if not path.is_dir())
    return float(sum(after[part] - before[part] for part in ["files", "metadata"]) / size)


def _compare(
    new: NewVolume, work: Callable[[Volume], Readings], rounds: int, table: Table
) -> Table:
    def one_round(way: str) -> Readings:
        with new(way == ENCRYPTED) as volume:
            volume.admin("set", "compression", PLAIN if way == ENCRYPTED else way)
            return work(volume)

    rates = medians({way: partial(one_round, way) for way in WAYS}, rounds)
    for name, plain in rates[PLAIN].items():
        table.rows.append({
            "workload": name,
            PLAIN: Figure(plain, "{:,.2f}" if plain < 100 else "{:,.0f}"),
            **{way: percent(rates[way][name] / plain) for way in WAYS[1:]},
        })
    return table


def _all(volume: Volume, sizes: Sizes) -> Readings:
    return run_workloads(volume, ON_RANDOM, sizes) | _on_text(volume, ON_TEXT, sizes)


def measure(options: Options, binaries: Path, scratch: Path) -> list[Table]:
    def new(is_encrypted: bool) -> AbstractContextManager[Volume]:
        return new_volume(scratch, binaries, is_encrypted=is_encrypted)

    def work(volume: Volume) -> Readings:
        return _all(volume, options.sizes) | {"space of the headers": _space(volume)}

    note = "Shares of the first column. Text is C headers end to end, and the rest is random."
    return [_compare(new, work, options.rounds, Table("Compression and encryption", note))]


def measure_in_lab(options: Options, binaries: Path, scratch: Path) -> list[Table]:
    sizes = for_lab(options.sizes)
    with home_lab(scratch, binaries) as lab:
        def new(is_encrypted: bool) -> AbstractContextManager[Volume]:
            return lab(is_encrypted=is_encrypted)

        def work(volume: Volume) -> Readings:
            rates = _all(volume, sizes)
            (volume.mount_point / BIG_FILE).unlink()
            network.shape(SLOW_LINK)
            mib = max(1, sizes.big_file_mib // 4)
            rates[f"text seq-write, {SLOW_LINK}"] = _write_text(volume.mount_point, mib)
            network.shape(network.GIGABIT)
            return rates

        table = Table("Compression and encryption in a home lab", HARDWARE_NOTE)
        return [_compare(new, work, options.rounds, table)]
