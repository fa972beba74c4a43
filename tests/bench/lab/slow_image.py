"""A FUSE daemon whose root is one file: a disk image that answers as late as a disk would.

Run as `python3 -m lab.slow_image IMAGE`, with a mounted /dev/fuse as standard input. A loop device
needs so little of the protocol (linux/fuse.h) that this speaks it without a library or a compiler.
"""

import errno
import os
import stat
import struct
import sys
import time
from collections.abc import Callable

from lab.timing import DiskTiming

GETATTR, OPEN, READ, WRITE, STATFS, RELEASE, FSYNC, INIT = 3, 14, 15, 16, 17, 18, 20, 26
FORGET, INTERRUPT, BATCH_FORGET = 2, 36, 42
UNANSWERED = {FORGET, INTERRUPT, BATCH_FORGET}

VERSION = (7, 31)
ASYNC_READ, BIG_WRITES, ASYNC_DIO, MAX_PAGES = 1 << 0, 1 << 5, 1 << 15, 1 << 22
OPEN_DIRECT_IO = 1
ROOT_INODE = 1
LARGEST_TRANSFER = 1 << 20
BLOCK = 4096
ATTRIBUTE_SECONDS = 24 * 3600

# Fields that are not used here are padding.
REQUEST = struct.Struct("=4xIQ24x")  # Opcode, number.
TRANSFER = struct.Struct("=8xQI20x")  # Offset, length.
REPLY = struct.Struct("=IiQ")  # Length, error, number.
INIT_REPLY = struct.Struct("=II4xI4xI4xH34x")  # Major, minor, flags, largest write, most pages.
GETATTR_REPLY = struct.Struct("=Q8xQQ44xII20x")  # Validity, inode, size, mode, links.
OPEN_REPLY = struct.Struct("=8xI4x")  # Flags.
WRITE_REPLY = struct.Struct("=I4x")  # Length.
STATFS_REPLY = struct.Struct("=40xI4xI28x")  # Block size, fragment size.


def _sleep_until(moment: float) -> None:
    if (remaining := moment - time.monotonic()) > 0:
        time.sleep(remaining)


class SlowImage:
    """The real I/O is done within the modelled time, and shows only where it takes longer."""

    def __init__(self, path: str) -> None:
        self._image = os.open(path, os.O_RDWR)
        self._timing = DiskTiming()
        self._handlers: dict[int, Callable[[memoryview], bytes]] = {
            INIT: self._init,
            GETATTR: self._getattr,
            STATFS: lambda _: STATFS_REPLY.pack(BLOCK, BLOCK),
            OPEN: lambda _: OPEN_REPLY.pack(OPEN_DIRECT_IO),
            RELEASE: lambda _: b"",
            READ: self._read,
            WRITE: self._write,
            FSYNC: self._fsync,
        }

    def answer(self, opcode: int, body: memoryview) -> tuple[int, bytes]:
        """Returns an error number or 0, and the body of the reply."""
        if opcode not in self._handlers:
            return errno.ENOSYS, b""
        try:
            return 0, self._handlers[opcode](body)
        except OSError as error:
            return error.errno or errno.EIO, b""

    def _init(self, _: memoryview) -> bytes:
        flags = ASYNC_READ | BIG_WRITES | ASYNC_DIO | MAX_PAGES
        pages = LARGEST_TRANSFER // os.sysconf("SC_PAGE_SIZE")
        return INIT_REPLY.pack(*VERSION, flags, LARGEST_TRANSFER, pages)

    def _getattr(self, _: memoryview) -> bytes:
        size = os.fstat(self._image).st_size
        return GETATTR_REPLY.pack(ATTRIBUTE_SECONDS, ROOT_INODE, size, stat.S_IFREG | 0o600, 1)

    def _read(self, body: memoryview) -> bytes:
        offset, length = TRANSFER.unpack_from(body)
        finish = self._timing.read(time.monotonic(), offset, length)
        data = os.pread(self._image, length, offset)
        _sleep_until(finish)
        return data

    def _write(self, body: memoryview) -> bytes:
        offset, length = TRANSFER.unpack_from(body)
        finish = self._timing.write(time.monotonic(), offset, length)
        written = os.pwrite(self._image, body[TRANSFER.size:], offset)
        _sleep_until(finish)
        return WRITE_REPLY.pack(written)

    def _fsync(self, _: memoryview) -> bytes:
        # The image is not synced: five of them share a real disk, whose delays are not the model's.
        _sleep_until(self._timing.flush(time.monotonic()))
        return b""


def serve(device: int, image: SlowImage) -> None:
    """Answers one request at a time, until the file is unmounted."""
    buffer = memoryview(bytearray(LARGEST_TRANSFER + BLOCK))
    try:
        while True:
            length = os.readv(device, [buffer])
            opcode, number = REQUEST.unpack_from(buffer)
            if opcode not in UNANSWERED:
                error, body = image.answer(opcode, buffer[REQUEST.size:length])
                os.writev(device, [REPLY.pack(REPLY.size + len(body), -error, number), body])
    except OSError as ending:
        # The unmount came between requests, or in the middle of one.
        if ending.errno not in (errno.ENODEV, errno.ENOENT, errno.ECONNABORTED):
            raise


if __name__ == "__main__":
    serve(sys.stdin.fileno(), SlowImage(sys.argv[1]))
