"""Large files over slower links, and with the small read-ahead of an ordinary user's mount."""

import os
from functools import partial
from pathlib import Path

from lab import network
from options import Options
from report import Figure, Table, percent
from rounds import Readings, go_cold, medians
from sizes import for_lab
from targets.lab_volume import HARDWARE_NOTE, WRITE_SHARE, home_lab
from workloads import read_stream, write_stream

# Each with the share of the lab's large file that crosses it.
LINKS = {network.GIGABIT: 1, "100mbit": 1 / 4, "20mbit": 1 / 16}
USER_READ_AHEAD_KIB = "128"
STREAMS = ["seq-write", "seq-read", "seq-read, 128 KiB ahead"]


def _narrow_read_ahead(mount_point: Path) -> None:
    device = os.stat(mount_point).st_dev
    setting = f"/sys/class/bdi/{os.major(device)}:{os.minor(device)}/read_ahead_kb"
    Path(setting).write_text(USER_READ_AHEAD_KIB)


def measure(options: Options, binaries: Path, scratch: Path) -> list[Table]:
    sizes = for_lab(options.sizes)
    with home_lab(scratch, binaries) as new_volume:
        def one_round(link: str) -> Readings:
            network.shape(link)
            mib, speed = max(1, int(sizes.big_file_mib * LINKS[link])), network.link_speed()
            with new_volume() as volume:
                rates = [write_stream(volume.mount_point, mib)]
                for is_narrow in [False, True]:
                    go_cold(volume, sizes)
                    if is_narrow:
                        _narrow_read_ahead(volume.mount_point)
                    rates.append(read_stream(volume.mount_point, mib))
            return {"link": speed, **dict(zip(STREAMS, rates))}

        rates = medians({link: partial(one_round, link) for link in LINKS}, options.rounds)
    table = Table("Large files over each link", f"{HARDWARE_NOTE} Here its rate varies.")
    for link, stream in ((link, stream) for link in LINKS for stream in STREAMS):
        limit = rates[link]["link"] * (WRITE_SHARE if stream == "seq-write" else 1)
        table.rows.append({
            "link": link,
            "workload": stream,
            "limit, MiB/s": Figure(limit, "{:.2f}"),
            "MiB/s": Figure(rates[link][stream], "{:.2f}"),
            "share": percent(rates[link][stream] / limit),
        })
    return [table]
