"""A raid5 volume in the home lab: each server has a disk, and each mount a host of its own."""

import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path

from lab import network
from lab.disks import spinning_disk
from targets.target import SERVERS, Target
from targets.volume import PORTS, Volume, started

HARDWARE_NOTE = (
    "Five servers, each on ext4 on a model of a 7,200 rpm disk. "
    "Each mount is on a host of its own, with a 1 Gbit link."
)

# What is left of a link for a file's bytes, beside the parity and the tags of five servers.
WRITE_SHARE = 4 / 5 * 4096 / 4144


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


class PlainDisk(Target):
    """ext4 on one of the lab's disks, with no network in between."""

    def start(self) -> None:
        pass

    def mount(self) -> None:
        pass

    def unmount(self) -> None:
        pass


class Lab:
    """Calling it makes a volume. Subjects should not share one, as only the first would pay for
    ext4's allocating.
    """

    def __init__(self, scratch: Path, binaries: Path, disks: list[Path]) -> None:
        self._home, self._binaries, self._disks = scratch / "raid5", binaries, disks

    def __call__(
        self, *server_flags: object, is_encrypted: bool = False
    ) -> AbstractContextManager[Volume]:
        volume = LabVolume(self._home, self._binaries, self._disks)
        volume.server_flags, volume.is_encrypted = list(server_flags), is_encrypted
        return started(volume)

    def plain_disk(self) -> Target:
        return PlainDisk(self._disks[0] / "plain")


@contextmanager
def home_lab(scratch: Path, binaries: Path) -> Iterator[Lab]:
    """Builds the lab, once in a sandbox."""
    network.build()
    with ExitStack() as stack:
        disks = [stack.enter_context(spinning_disk(scratch / f"disk{n}")) for n in range(SERVERS)]
        yield Lab(scratch, binaries, disks)
