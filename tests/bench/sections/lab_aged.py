"""Large files on a volume that is 85% full, fresh, aged by random overwrites, and compacted."""

import shutil
import time
from pathlib import Path

from options import Options
from report import Figure, Table, percent
from rounds import Readings, go_cold, medians
from sizes import KIB, MIB, for_lab
from targets.lab_volume import HARDWARE_NOTE, home_lab
from targets.volume import Volume
from workloads import overwrite_at_random, read_stream, write_stream

FULLNESS = 0.85
# The new file's share of the volume, and how much of the old one is overwritten.
NEW_SHARE, OVERWRITTEN_SHARE = 0.05, 0.25
OVERWRITE_KIB = [4, 64]
STREAMS = ["write a new file", "read it", "read the overwritten file"]


def _stream_rates(volume: Volume, options: Options, mib: int) -> list[float]:
    new = volume.mount_point / "new"
    new.mkdir()
    rates = [write_stream(new, mib)]
    for directory in [new, volume.mount_point]:
        go_cold(volume, options.sizes)
        rates.append(read_stream(directory, mib))
    shutil.rmtree(new)
    return rates


def measure(options: Options, binaries: Path, scratch: Path) -> list[Table]:
    server_mib = max(64, 2 * for_lab(options.sizes).big_file_mib)
    with home_lab(scratch, binaries) as new_volume:
        def one_round() -> Readings:
            readings = {}
            for kib in OVERWRITE_KIB:
                with new_volume("--size", f"{server_mib}M") as volume:
                    total = shutil.disk_usage(volume.mount_point).total / MIB
                    old, new = int(total * FULLNESS), int(total * NEW_SHARE)
                    write_stream(volume.mount_point, old)
                    fresh = _stream_rates(volume, options, new)
                    amount = int(old * OVERWRITTEN_SHARE)
                    overwrite_at_random(volume.mount_point, old, kib * KIB, amount)
                    aged = _stream_rates(volume, options, new)
                    start = time.monotonic()
                    volume.admin("compact")
                    readings[f"{kib} seconds"] = time.monotonic() - start
                    compacted = _stream_rates(volume, options, new)
                for when, rates in {" fresh": fresh, "": aged, " compacted": compacted}.items():
                    readings |= {f"{kib} {it}{when}": rate for it, rate in zip(STREAMS, rates)}
            return readings

        rates = medians({"aged": one_round}, options.rounds)["aged"]
    table = Table(
        "An aged volume in a home lab",
        f"{HARDWARE_NOTE} Each server holds {server_mib} MiB. One file takes {FULLNESS:.0%} of the "
        f"volume, and {OVERWRITTEN_SHARE:.0%} of it is overwritten at random.",
    )
    for kib, stream in ((kib, stream) for kib in OVERWRITE_KIB for stream in STREAMS):
        before, after = rates[f"{kib} {stream} fresh"], rates[f"{kib} {stream}"]
        table.rows.append({
            "overwrites": f"{kib} KiB",
            "workload": stream,
            "before, MiB/s": Figure(before),
            "after, MiB/s": Figure(after),
            "kept": percent(after / before),
            "compacted, MiB/s": Figure(rates[f"{kib} {stream} compacted"]),
            "seconds to compact": Figure(rates[f"{kib} seconds"]),
        })
    return [table]
