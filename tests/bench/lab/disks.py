"""ext4 on a modelled spinning disk: a loop device over a slow image. It ends with the sandbox."""

import ctypes
import os
import stat
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from commands import Failure, run
from sandbox import MACHINE_MOUNTS

CAPACITY = "16G"
IMPORT_ROOT = Path(__file__).resolve().parents[1]


def _mount_slow_image(image: Path, point: Path) -> subprocess.Popen[bytes]:
    point.touch()
    with open("/dev/fuse", "r+b", buffering=0) as device:
        options = f"fd={device.fileno()},rootmode={stat.S_IFREG:o},user_id=0,group_id=0"
        libc = ctypes.CDLL(None, use_errno=True)
        if libc.mount(b"slow-image", bytes(point), b"fuse", ctypes.c_ulong(0), options.encode()):
            raise Failure(f"cannot mount a modelled disk: {os.strerror(ctypes.get_errno())}")
        # The last process to leave the sandbox's mount namespace unmounts ext4 as it dies. Were
        # that this daemon, it would wait for ever for its own answers.
        return subprocess.Popen(
            ["nsenter", f"--mount={MACHINE_MOUNTS}", sys.executable, "-m", "lab.slow_image", image],
            stdin=device, env={**os.environ, "PYTHONPATH": str(IMPORT_ROOT)},
        )


@contextmanager
def spinning_disk(home: Path) -> Iterator[Path]:
    """Yields the root of an empty filesystem."""
    image, slow_image, root = home / "image", home / "slow-image", home / "ext4"
    root.mkdir(parents=True)
    run("truncate", f"--size={CAPACITY}", image)
    # Or the kernel would write the inode tables and the journal during the measurements.
    run("mkfs.ext4", "-q", "-E", "lazy_itable_init=0,lazy_journal_init=0", image)
    daemon = _mount_slow_image(image, slow_image)
    # Unlike one from losetup, mount's loop device frees itself, whenever its user is killed.
    run("mount", "-t", "ext4", "-o", "loop,errors=remount-ro", slow_image, root)
    device = run("findmnt", "--noheadings", "--output=SOURCE", "--mountpoint", root).strip()
    run("losetup", "--direct-io=on", device)
    yield root
    # After a failure the sandbox cleans up, and ext4 logs that it has lost its disk.
    run("umount", root)
    run("umount", "--lazy", slow_image)
    daemon.wait()
