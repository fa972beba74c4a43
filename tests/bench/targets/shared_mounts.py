"""Other ways to mount a volume that is unmounted for the while."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from targets.target import Target
from targets.volume import Volume

# After a join, changes wait for what the first mount has cached, and then the join is committed.
# A lone mount rests as long, so that all are measured in the same state.
REST_SECONDS = 3.5

# For each way: the flags of each mount, of which the first leads, and the one that is worked on.
WAYS: dict[str, tuple[list[list[str]], int]] = {
    "--listen off": ([["--listen=off"]], 0),
    "leader": ([[], []], 0),
    "follower": ([[], []], 1),
}


class SharedMounts(Target):
    def __init__(self, home: Path, volume: Volume, flags: list[list[str]], worked_on: int) -> None:
        super().__init__(home)
        self._volume = volume
        self._flags = flags
        self.points = [home / f"mnt{number}" for number in range(len(flags))]
        self.points[worked_on] = self.mount_point

    def start(self) -> None:
        self._volume.unmount()
        self.mount()

    def mount(self) -> None:
        for point, flags in zip(self.points, self._flags):
            self._volume.mount_at(point, *flags)
        time.sleep(REST_SECONDS)

    def unmount(self) -> None:
        for point in reversed(self.points):
            self._volume.unmount_at(point)


@contextmanager
def shared_mounts(volume: Volume, flags: list[list[str]], worked_on: int) -> Iterator[SharedMounts]:
    mounts = SharedMounts(volume.home / "shared_mounts", volume, flags, worked_on)
    mounts.start()
    yield mounts
    mounts.unmount()
    mounts.mount_point.rmdir()
    volume.mount()
