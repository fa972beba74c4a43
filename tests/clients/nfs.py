"""An NFS client, on libnfs.

In version 3, an open file is only a handle, and any connection can use it.
"""

import ctypes
import ctypes.util

libnfs = ctypes.CDLL(ctypes.util.find_library("nfs"))
libnfs.nfs_init_context.restype = ctypes.c_void_p
libnfs.nfs_get_error.restype = ctypes.c_char_p


class Export:
    def __init__(self, path, version):
        self.context = ctypes.c_void_p(libnfs.nfs_init_context())
        self.call("set_version", version)
        self.call("mount", b"127.0.0.1", path.encode())

    def call(self, name, *arguments):
        result = getattr(libnfs, f"nfs_{name}")(self.context, *arguments)
        if result < 0:
            raise OSError(-result, libnfs.nfs_get_error(self.context))
        return result

    def open(self, path, flags):
        file = ctypes.c_void_p()
        self.call("open2", path.encode(), flags, 0o666, ctypes.byref(file))
        return file

    def write(self, file, offset, data):
        self.call("pwrite", file, ctypes.c_uint64(offset), ctypes.c_uint64(len(data)), data)
        self.call("fsync", file)

    def read(self, file, offset, length):
        buffer = ctypes.create_string_buffer(length)
        count = self.call("pread", file, ctypes.c_uint64(offset), ctypes.c_uint64(length), buffer)
        return buffer.raw[:count]
