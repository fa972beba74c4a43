"""The speed of adding a server and of changing the level, and of applications meanwhile."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from applications import APPLICATIONS, comparison, during_and_without
from commands import seconds_for
from options import Options
from report import Figure, Table
from rounds import Readings, go_cold, medians
from targets.target import SERVERS
from targets.volume import HOST, PORTS, Volume, new_volume
from workloads import write_stream

# Readies a volume for its next change, and returns the words for raid5-admin.
Change = Callable[[Volume], list[object]]


def _add(volume: Volume) -> list[object]:
    """Each adds one more server, so that no time goes to undoing the last."""
    server = len(volume.server_pids())
    volume.start_server(server)
    return ["add", f"{HOST}:{PORTS.start + server}"]


def _reshape(volume: Volume) -> list[object]:
    return ["reshape", "--level", 6 if volume.admin("status")["level"] == 5 else 5]


CHANGES: dict[str, Change] = {"add": _add, "reshape": _reshape}


def measure(options: Options, binaries: Path, scratch: Path) -> list[Table]:
    sizes, mib = options.sizes, options.sizes.big_file_mib
    applications = [name for name in APPLICATIONS if name in options.workloads]

    def one_round(change: Change) -> Readings:
        with new_volume(scratch, binaries) as volume:
            write_stream(volume.mount_point, mib)
            go_cold(volume, sizes)
            order = change(volume)
            rates = {"alone": mib / seconds_for(lambda: volume.admin(*order))}
            for name in applications:
                go_cold(volume, sizes)
                rates[f"{name} during"], rates[name] = during_and_without(
                    volume, name, sizes, *change(volume)
                )
            return rates

    subjects = {order: partial(one_round, change) for order, change in CHANGES.items()}
    rates = medians(subjects, options.rounds)
    speed = Table("Resizing", f"{mib:,} MiB on {SERVERS} servers get a further one, or level 6.")
    meanwhile = Table(
        "Applications during a change of servers or level",
        f"Each runs from a cold start until its change ends, for at most {sizes.seconds} s, and "
        "then for as long again on the changed volume. The levels alternate, starting with 6 to 5.",
    )
    for order, rate in rates.items():
        speed.rows.append({"order": order, "user data moved, MiB/s": Figure(rate["alone"])})
        for name in applications:
            row = comparison(name, rate[f"{name} during"], rate[name])
            meanwhile.rows.append({"order": order, **row})
    return [speed, meanwhile] if applications else [speed]
