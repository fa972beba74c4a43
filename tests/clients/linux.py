"""The system calls that the tests need and Python lacks. A failure is an OSError."""

import ctypes
import errno
import mmap
import os
import platform
import struct
import subprocess

libc = ctypes.CDLL(None, use_errno=True)
AT_FDCWD, AT_EMPTY_PATH = -100, 0x1000
RENAME_NOREPLACE, RENAME_WHITEOUT = 1, 4
IO_SETUP, IO_SUBMIT, IO_GETEVENTS = {"x86_64": (206, 209, 208), "aarch64": (0, 2, 4)}[
    platform.machine()
]


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def refusal(work, *arguments):
    """The name of the error that a call fails with, or None."""
    try:
        work(*arguments)
    except OSError as error:
        return errno.errorcode[error.errno]
    return None


def handle_of(path):
    handle = ctypes.create_string_buffer(struct.pack("Ii", 128, 0), 136)
    mount = ctypes.byref(ctypes.c_int())
    checked(libc.name_to_handle_at(AT_FDCWD, path.encode(), handle, mount, 0))
    return handle.raw


def open_handle(mount_point, handle):
    root = os.open(mount_point, os.O_RDONLY)
    try:
        return checked(libc.open_by_handle_at(root, handle, os.O_RDONLY))
    finally:
        os.close(root)


def rename(old, new, flags):
    checked(libc.renameat2(AT_FDCWD, old.encode(), AT_FDCWD, new.encode(), flags))


def mapped(path):
    """A shared mapping, which keeps its descriptor."""
    with open(path, "r+b") as file:
        return mmap.mmap(file.fileno(), 0)


def aligned(data):
    buffer = mmap.mmap(-1, len(data))
    buffer[:] = data
    return buffer


class Aio:
    """Linux's own asynchronous I/O, one write at a time."""

    def __init__(self):
        self.context = ctypes.c_ulong()
        checked(libc.syscall(IO_SETUP, 1, ctypes.byref(self.context)))

    def write(self, descriptor, data, offset):
        buffer = aligned(data)
        address = ctypes.addressof(ctypes.c_char.from_buffer(buffer))
        fields = (0, 0, 0, 1, 0, descriptor, address, len(data), offset, 0, 0, 0)
        block = ctypes.create_string_buffer(struct.pack("QIIHhIQQqQII", *fields))
        blocks = ctypes.byref(ctypes.c_void_p(ctypes.addressof(block)))
        one, event = ctypes.c_long(1), (ctypes.c_int64 * 4)()
        checked(libc.syscall(IO_SUBMIT, self.context, one, blocks))
        checked(libc.syscall(IO_GETEVENTS, self.context, one, one, event, None))
        return event[2]


def mount_idmapped(source, target, shift):
    """Shows `source` at `target`, with `shift` added to each owner."""
    holder = subprocess.Popen(
        ["unshare", "--user", "sh", "-c", "echo; read _"],
        stdin=subprocess.PIPE, stdout=subprocess.PIPE,
    )
    holder.stdout.readline()
    for name in ["uid_map", "gid_map"]:
        with open(f"/proc/{holder.pid}/{name}", "w") as file:
            file.write(f"0 {shift} 65536")
    namespace = os.open(f"/proc/{holder.pid}/ns/user", os.O_RDONLY)
    holder.communicate()
    tree = checked(libc.open_tree(AT_FDCWD, source.encode(), 1))
    wanted = struct.pack("4Q", 0x100000, 0, 0, namespace)
    checked(libc.mount_setattr(tree, b"", AT_EMPTY_PATH, wanted, ctypes.c_size_t(len(wanted))))
    checked(libc.move_mount(tree, b"", AT_FDCWD, target.encode(), 4))
