"""What the workloads need of a filesystem."""

from abc import ABC, abstractmethod
from pathlib import Path

SERVERS = 5


class Target(ABC):
    def __init__(self, home: Path) -> None:
        self.home = home
        self.mount_point = home / "mnt"
        self.mount_point.mkdir(parents=True)

    @abstractmethod
    def start(self) -> None:
        """Starts the servers, creates a volume under `home`, and mounts it."""

    @abstractmethod
    def mount(self) -> None:
        """Returns once the mount is usable."""

    @abstractmethod
    def unmount(self) -> None:
        """Makes the client forget all that it has cached."""

    def remount(self) -> None:
        self.unmount()
        self.mount()
