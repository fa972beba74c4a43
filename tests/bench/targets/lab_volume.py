"""A raid5 volume in the home lab: each server has a disk, and each mount a host of its own."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path

from lab import network
from lab.disks import spinning_disk
from targets.target import SERVERS
from targets.volume import PORTS, Volume, started

HARDWARE_NOTE = (
    "Five servers, each on ext4 on a model of a 7,200 rpm disk. "
    "Each mount is on a host of its own, with a 1 Gbit link."
)

NewVolume = Callable[[], AbstractContextManager[Volume]]


class LabVolume(Volume):
    address = network.SERVER_ADDRESS

    def __init__(self, home: Path, binaries: Path, disks: list[Path]) -> None:
        super().__init__(home, binaries, level=5, dialled_ports=PORTS, tls=False)
        self._disks = disks
        self._hosts: dict[Path, str] = {}

    def data_directory(self, server: int) -> Path:
        return self._disks[server] / "raid5"

    def mount_command(self, point: Path) -> list[object]:
        return [*network.on_host(self._hosts[point]), *super().mount_command(point)]

    def mount_at(self, point: Path, *flags: str) -> None:
        free = [host for host in network.HOSTS if host not in self._hosts.values()]
        self._hosts[point] = free[0]
        super().mount_at(point, *flags)

    def unmount_at(self, point: Path) -> None:
        super().unmount_at(point)
        del self._hosts[point]

    def destroy(self) -> None:
        super().destroy()
        for server in range(SERVERS):
            shutil.rmtree(self.data_directory(server))


@contextmanager
def home_lab(scratch: Path, binaries: Path) -> Iterator[NewVolume]:
    """Builds the lab, once in a sandbox, and yields a way to make one volume after another.

    Subjects should not share a volume, as only the first would pay for ext4's allocating.
    """
    network.build()
    with ExitStack() as stack:
        disks = [stack.enter_context(spinning_disk(scratch / f"disk{n}")) for n in range(SERVERS)]
        yield lambda: started(LabVolume(scratch / "raid5", binaries, disks))
