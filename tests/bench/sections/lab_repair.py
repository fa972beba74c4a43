"""Rebuilding a blank server in the home lab, and how well `status` foresees the end."""

import subprocess
import time
from pathlib import Path

from commands import Failure
from lab import network
from lab.timing import BYTES_A_SECOND
from options import Options
from report import Figure, Table, percent
from rounds import Readings, drop_kernel_caches, medians
from sections.repair import REPLACED_SERVER, replace_disk
from sizes import MIB, Sizes
from targets.lab_volume import HARDWARE_NOTE, home_lab
from targets.target import SERVERS
from targets.volume import Volume
from workloads import write_stream

LOOK_EVERY_SECONDS = 0.5
LEADERS = ["on a workstation", "headless, beside the servers"]


def _rebuild(volume: Volume, mib: int) -> tuple[float, float]:
    """Returns the MiB a second that the new disk gets, and the worst error in the time that was
    foreseen for the whole, once a quarter of that had passed.
    """
    start, foreseen = time.monotonic(), []
    command = volume.admin_command("repair", REPLACED_SERVER)
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as repair:
        while True:
            try:
                repair.wait(LOOK_EVERY_SECONDS)
                break
            except subprocess.TimeoutExpired:
                jobs, now = volume.admin("status", check=False)["jobs"], time.monotonic() - start
                foreseen += [(now, job["seconds_left"]) for job in jobs if job["kind"] == "rebuild"]
    seconds = time.monotonic() - start
    if repair.returncode != 0:
        raise Failure(f"repair ended with status {repair.returncode}")
    errors = [abs(then + (left or 0) - seconds) for then, left in foreseen if then >= seconds / 4]
    return mib / (SERVERS - 1) / seconds, max(errors, default=0) / seconds


def _under_each_leader(volume: Volume, sizes: Sizes) -> list[tuple[float, float]]:
    mib = sizes.huge_file_mib // 2
    write_stream(volume.mount_point, mib)
    replace_disk(volume, sizes)
    found = [_rebuild(volume, mib)]
    volume.unmount()
    volume.blank_server(REPLACED_SERVER)
    volume.start_headless()
    drop_kernel_caches(sizes)
    volume.wait_for_state(REPLACED_SERVER, "blank")
    found.append(_rebuild(volume, mib))
    Volume.unmount_at(volume, volume.mount_point)
    volume.mount()
    return found


def measure(options: Options, binaries: Path, scratch: Path) -> list[Table]:
    with home_lab(scratch, binaries) as new_volume:
        def one_round() -> Readings:
            readings = {"link": network.link_speed()}
            with new_volume() as volume:
                for leader, found in zip(LEADERS, _under_each_leader(volume, options.sizes)):
                    readings[leader], readings[f"{leader} error"] = found
            return readings

        rates = medians({"repair": one_round}, options.rounds)["repair"]
    table = Table(
        "Rebuilding a server in a home lab",
        f"{HARDWARE_NOTE} A workstation's link carries four blocks for each that is rebuilt. "
        "Beside the servers there is no link, so the limit is a disk.",
    )
    for leader, limit in zip(LEADERS, [rates["link"] / (SERVERS - 1), BYTES_A_SECOND / MIB]):
        table.rows.append({
            "leader": leader,
            "limit, MiB/s": Figure(limit, "{:.1f}"),
            "written to the new disk, MiB/s": Figure(rates[leader], "{:.1f}"),
            "share": percent(rates[leader] / limit),
            "worst error of the estimate": percent(rates[f"{leader} error"]),
        })
    return [table]
