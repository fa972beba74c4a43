"""Every workload on spinning disks and gigabit links: alone, on a leader and on a follower."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from lab import network
from options import Options
from report import Figure, Table, percent
from rounds import Readings, medians, run_workloads
from sizes import for_lab
from targets.lab_volume import HARDWARE_NOTE, WRITE_SHARE, home_lab
from targets.shared_mounts import WAYS, shared_mounts
from workloads import WORKLOADS

SHARED = ["leader", "follower"]
LAB_WAYS: dict[str, tuple[list[list[str]], int]] = {
    "lone": ([[]], 0),
    **{way: WAYS[way] for way in SHARED},
}


def measure(options: Options, binaries: Path, scratch: Path) -> list[Table]:
    with home_lab(scratch, binaries) as new_volume:
        def one_round(way: str) -> Readings:
            with new_volume() as volume, shared_mounts(volume, *LAB_WAYS[way]) as mounts:
                return run_workloads(mounts, options.workloads, for_lab(options.sizes))

        plain = new_volume.plain_disk()

        def limits() -> Readings:
            link = network.link_speed()
            rates = run_workloads(plain, options.workloads, for_lab(options.sizes))
            return rates | {"seq-write": link * WRITE_SHARE, "seq-read": link}

        subjects: dict[str, Callable[[], Readings]] = {"limit": limits}
        subjects.update({way: partial(one_round, way) for way in LAB_WAYS})
        rates = medians(subjects, options.rounds)
    table = Table(
        "Workloads in a home lab",
        f"{HARDWARE_NOTE} The leader has an idle follower. The limit is plain TCP for seq-read, "
        "that less parity and tags for seq-write, and otherwise ext4 on one such disk.",
    )
    for workload in options.workloads:
        limit = rates["limit"][workload]
        table.rows.append({
            "workload": workload,
            "unit": WORKLOADS[workload].unit,
            **{way: Figure(rates[way][workload]) for way in subjects},
            **{f"{way} / limit": percent(rates[way][workload] / limit) for way in LAB_WAYS},
        })
    return [table]
