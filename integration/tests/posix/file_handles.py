"""`file_handles.py name PATH` prints a file's handle; `file_handles.py open MOUNT HANDLE` prints what a handle opens."""
import ctypes
import errno
import os
import stat
import sys

AT_FDCWD, HANDLE_BYTES = -100, 128
libc = ctypes.CDLL(None, use_errno=True)


def name(path: str) -> str:
    handle = ctypes.create_string_buffer(HANDLE_BYTES.to_bytes(4, sys.byteorder), HANDLE_BYTES + 8)
    assert libc.name_to_handle_at(AT_FDCWD, os.fsencode(path), handle, ctypes.byref(ctypes.c_int()), 0) == 0
    return handle.raw.hex()


def describe(mount: str, handle: str) -> str:
    fd = libc.open_by_handle_at(os.open(mount, os.O_RDONLY), bytes.fromhex(handle), os.O_RDONLY)
    if fd < 0:
        return errno.errorcode[ctypes.get_errno()]
    if stat.S_ISDIR(os.fstat(fd).st_mode):
        # It has a path only if the kernel has joined it to the tree.
        return f"{os.path.relpath(os.readlink(f'/proc/self/fd/{fd}'), mount)} holds {' '.join(os.listdir(fd))}"
    return os.read(fd, 100).decode()


print({"name": name, "open": describe}[sys.argv[1]](*sys.argv[2:]), end="")
