"""The most memory that a leader takes under a small budget, and what that costs it in speed."""

from functools import partial
from pathlib import Path
from subprocess import DEVNULL, Popen

import procfs
from options import Options
from population import Population
from report import Figure, Table, percent
from rounds import Readings, drop_kernel_caches, medians
from sections.repair import REPLACED_SERVER
from sections.scale import grow
from sizes import MIB
from targets.volume import new_volume
from workloads import WORKLOADS, write_stream

BUDGETS: dict[str, list[str]] = {"default": [], "256M": ["--memory", "256M"]}
PEAK = "peak memory"


def measure(options: Options, binaries: Path, scratch: Path) -> list[Table]:
    sizes = options.sizes

    def one_round(budget: str) -> Readings:
        """One daemon lives through it all, so only the kernel's caches are emptied."""
        with new_volume(scratch, binaries) as volume:
            volume.mount_flags = list(BUDGETS[budget])
            volume.remount()
            grow(Population(volume.mount_point / "files", True), 3 * sizes.few_files, sizes)
            rates, follower = {}, volume.home / "follower"
            for name, workload in WORKLOADS.items():
                drop_kernel_caches(sizes)
                rates[name] = workload.rate(volume.mount_point, sizes)
            volume.mount_at(follower)
            (follower / "work").mkdir()
            for workload in WORKLOADS.values():
                workload.rate(follower / "work", sizes)
            volume.blank_server(REPLACED_SERVER)
            volume.wait_for_state(REPLACED_SERVER, "blank")
            with Popen(volume.admin_command("repair", REPLACED_SERVER), stdout=DEVNULL):
                write_stream(volume.mount_point, sizes.big_file_mib)
            volume.wait_for_state(REPLACED_SERVER, "online")
            volume.unmount_at(follower)
            return rates | {PEAK: procfs.peak_memory(volume.daemon_pid()) / MIB}

    found = medians({budget: partial(one_round, budget) for budget in BUDGETS}, options.rounds)
    table = Table(
        "A leader with little memory",
        f"It makes {3 * sizes.few_files:,} files, runs each workload, serves a follower that runs "
        "them too, and rebuilds a server while it writes a large file.",
    )
    for name in [*WORKLOADS, PEAK]:
        table.rows.append({
            "figure": name,
            "unit": WORKLOADS[name].unit if name in WORKLOADS else "MiB",
            **{budget: Figure(found[budget][name]) for budget in BUDGETS},
            "share": percent(found["256M"][name] / found["default"][name]),
        })
    return [table]
