"""What a copy to another volume costs, beside a cold read and beside rsync."""

import os
import shlex
from functools import partial
from pathlib import Path

from commands import Failure, run, seconds_for
from options import Options
from population import Population
from report import Figure, Table, percent, without_limit
from rounds import Readings, go_cold, medians
from sections.scale import grow
from sizes import KIB, Sizes
from targets.lab_volume import HARDWARE_NOTE, home_lab
from targets.volume import PORTS, Volume, new_volume, started
from workloads import read_stream, write_stream

CHANGED_FILES = 25
CHANGE_BYTES = 4 * KIB


class Replica(Volume):
    """Its servers have an address of their own, and so leave the ports to the source."""

    address = "127.0.0.2"


def _send(volume: Volume, to: str, *words: str) -> float:
    command = [word for word in volume.admin_command("send", *words) if word != "--json"]
    script = f"set -o pipefail; {shlex.join(command)} {to}"
    return seconds_for(partial(run, "bash", "-c", script))


def _full(volume: Volume, title: str, note: str, options: Options) -> Table:
    sizes, mib = options.sizes, options.sizes.big_file_mib
    write_stream(volume.mount_point, mib)
    volume.admin("snapshot", "create", "full")

    def one_round() -> Readings:
        go_cold(volume, sizes)
        read = read_stream(volume.mount_point, mib)
        go_cold(volume, sizes)
        return {"read": read, "send": mib / _send(volume, "| cat >/dev/null", "full")}

    rates = medians({"full": one_round}, options.rounds)["full"]
    table = Table(title, f"{note} One file of {mib:,} MiB, with cold caches, into a pipe.")
    table.rows.append({
        "read, MiB/s": Figure(rates["read"]),
        "send, MiB/s": Figure(rates["send"]),
        "of the read": percent(rates["send"] / rates["read"]),
    })
    return table


def _increment(source: Volume, replica: Volume, files: Population, sizes: Sizes) -> Readings:
    older = source.admin("snapshot", "list")["snapshots"][-1]["name"]
    changed = files.sample(min(CHANGED_FILES, len(files)))
    for path in changed:
        Path(path).write_bytes(os.urandom(CHANGE_BYTES))
    newer, stream = f"{older}+", source.home / "stream"
    source.admin("snapshot", "create", newer)
    go_cold(source, sizes)
    readings = {"send": _send(source, f">{shlex.quote(str(stream))}", "--from", older, newer)}
    readings["bytes"] = stream.stat().st_size
    go_cold(source, sizes)
    go_cold(replica, sizes)
    readings["replicate"] = seconds_for(partial(source.admin, "replicate", replica.mount_point))
    for path in changed:
        copy = replica.mount_point / Path(path).relative_to(source.mount_point)
        if copy.read_bytes() != Path(path).read_bytes():
            raise Failure(f"{copy} differs from its source")
    return readings


def _incremental(source: Volume, replica: Volume, options: Options) -> Table:
    sizes = options.sizes
    files = Population(source.mount_point / "files", as_tree=True)
    grow(files, sizes.many_files, sizes)
    source.admin("snapshot", "create", "a")
    first = seconds_for(partial(source.admin, "replicate", replica.mount_point))
    rsync = partial(run, "rsync", "-aHAX", "--delete", f"{files.root}/", source.home / "rsync")
    first_rsync = seconds_for(rsync)
    # rsync has changed the access time of every directory, which is not the change to be measured.
    source.admin("snapshot", "create", "b")
    source.admin("replicate", replica.mount_point)
    increment = partial(_increment, source, replica, files, sizes)
    taken = medians({"raid5": increment}, options.rounds)["raid5"]
    go_cold(source, sizes)
    later_rsync = seconds_for(rsync)

    older = source.admin("snapshot", "list")["snapshots"][-1]["name"]
    files.root.rename(source.mount_point / "renamed")
    source.admin("snapshot", "create", "renamed")
    _send(source, f">{shlex.quote(str(source.home / 'stream'))}", "--from", older, "renamed")
    table = Table(
        f"A copy of {sizes.many_files:,} empty files",
        f"Then {CHANGED_FILES} of them get 4 KiB each, and the caches are cold. "
        "rsync copies the same tree to a local disk, and is timed once.",
    )
    for what, value, template in [
        ("the first replicate", first, "{:.1f} s"),
        ("the first rsync", first_rsync, "{:.1f} s"),
        ("an incremental send", taken["send"], "{:.2f} s"),
        ("its stream", taken["bytes"] / 1000, "{:.0f} KB"),
        ("replicate of the same", taken["replicate"], "{:.2f} s"),
        ("a later rsync", later_rsync, "{:.1f} s"),
        ("the stream after a rename of the top", (source.home / "stream").stat().st_size, "{} B"),
    ]:
        table.rows.append(without_limit(what, Figure(value, template)))
    return table


def measure(options: Options, binaries: Path, scratch: Path) -> list[Table]:
    with new_volume(scratch, binaries) as volume:
        tables = [_full(volume, "A full send", "On loopback.", options)]
    other = Replica(scratch / "replica", binaries, 5, PORTS, tls=False)
    with new_volume(scratch, binaries) as source, started(other) as replica:
        return [*tables, _incremental(source, replica, options)]


def measure_in_lab(options: Options, binaries: Path, scratch: Path) -> list[Table]:
    with home_lab(scratch, binaries) as new_lab_volume, new_lab_volume() as volume:
        return [_full(volume, "A full send in a home lab", HARDWARE_NOTE, options)]
