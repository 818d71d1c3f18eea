"""`one_file.py CASE WRITTEN READ COUNT`: processes share one file, which they write as WRITTEN and read as READ.

The file always holds one pattern, since appends and truncations keep to its period. So any byte can be checked at any
moment, and the pattern has no zero.
"""
import errno
import mmap
import os
import random
import sys
import time
from collections.abc import Callable
from multiprocessing import RawArray, RawValue
from pathlib import Path

from cases import PAGE, fork

PERIOD = bytes(range(1, 14))
TAIL = 3 * PAGE
Step = Callable[[], None]

case, written, read, count = sys.argv[1], sys.argv[2], sys.argv[3], int(sys.argv[4])
truncating, following = case == "truncating", written != read
stop, appended = RawValue("b"), RawArray("q", 2)


def pattern(offset: int, length: int) -> bytes:
    return (PERIOD * (length // len(PERIOD) + 2))[offset % len(PERIOD):][:length]


def check(how: str, offset: int, got: bytes) -> None:
    assert got == pattern(offset, len(got)), f"{how} at {offset}: {got.count(0)} zeros in {len(got)} bytes"


def check_but_for_zeros(offset: int, got: bytes) -> None:
    """Mapped and spliced pages are not copies, so they show zeros past a new end."""
    assert all(byte in (0, wanted) for byte, wanted in zip(got, pattern(offset, len(got))))


def append(index: int, fd: int) -> None:
    rng = random.Random(index)
    for turn in range(count):
        appended[index] += os.write(fd, PERIOD * rng.choice([1, 7, 77, 77, 333, 777]))
        if following and turn % 8 == 0:
            os.fsync(fd)


def by_read(fd: int, offset: int, _spare: int) -> bytes:
    return os.pread(fd, 2 * TAIL, offset)


def by_sendfile(fd: int, offset: int, spare: int) -> bytes:
    os.lseek(spare, 0, os.SEEK_SET)
    return os.pread(spare, os.sendfile(spare, fd, offset, 2 * TAIL), 0)


def reader(fetch: Callable[[int, int, int], bytes]) -> Step:
    fd, spare, end = os.open(read, os.O_RDONLY), os.memfd_create("spare"), 0

    def step() -> None:
        nonlocal end
        offset = max(end - 50, 0)
        if truncating:
            # The race is with pages that have to be fetched.
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
            offset = max(os.fstat(fd).st_size - TAIL, 0)
        got = fetch(fd, offset, spare)
        if truncating and following and fetch is by_sendfile:
            check_but_for_zeros(offset, got)
        else:
            check(fetch.__name__, offset, got)
        assert truncating or end <= offset + len(got) <= os.fstat(fd).st_size, "bytes that were read are gone"
        end = offset + len(got)
    return step


def watcher() -> Step:
    last = 0

    def step() -> None:
        nonlocal last
        least = last if following else max(last, sum(appended))
        last = os.stat(read).st_size
        assert truncating or last >= least, f"the size fell from {least} to {last}"
    return step


def mapper() -> Step:
    fd, spare = os.open(read, os.O_RDONLY if following else os.O_RDWR), os.memfd_create("spare")

    def step() -> None:
        size = os.fstat(fd).st_size if following else os.lseek(fd, 0, os.SEEK_END)
        start = max(size - TAIL, 0) // PAGE * PAGE
        try:
            view = mmap.mmap(fd, size - start, offset=start, access=mmap.ACCESS_READ if following else mmap.ACCESS_WRITE)
            # Where a load would raise SIGBUS, a system call fails.
            got = os.pread(spare, os.pwrite(spare, view, 0), 0)
        except (ValueError, OSError) as error:
            assert size == 0 or truncating and getattr(error, "errno", errno.EFAULT) == errno.EFAULT, error
            return
        if truncating:
            check_but_for_zeros(start, got)
        elif size:
            check("mmap", start, got)
            assert len(got) == size - start, "a page within the size is missing"
            # Not into a partial last page, which Linux 6.17 and later mishandle: see docs/posix.md.
            if not following and size >= PAGE:
                whole_end = len(got) // PAGE * PAGE
                view[whole_end - 1] = got[whole_end - 1]
    return step


def truncator() -> Step:
    fd, rng, unit = os.open(written, os.O_WRONLY), random.Random(1), PAGE * len(PERIOD)

    def step() -> None:
        # To the start of a page: ext4 too lets a reader see the rest of a cut page being zeroed.
        if units := (os.lseek(fd, 0, os.SEEK_END) - 1) // unit + 1:
            os.ftruncate(fd, rng.randrange(units) * unit)
        time.sleep(0.02 if following else 0.002)
    return step


def repeat(make: Callable[[], Step]) -> int:
    def loop() -> None:
        step = make()
        while not stop.value:
            step()
            os.sched_yield()
        step()
    return fork(loop)


def succeed(pids: list[int]) -> bool:
    return all([os.waitpid(pid, 0)[1] == 0 for pid in pids])


def wait_until(done: Callable[[], bool]) -> None:
    while not done():
        time.sleep(0.01)


# A log is opened by its writer first, and only to write.
first = os.open(written, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
os.fsync(first)
wait_until(Path(read).exists)
roles = [lambda: reader(by_read), lambda: reader(by_read), lambda: reader(by_sendfile), watcher, watcher, mapper]
others = [repeat(role) for role in roles + [truncator] * truncating]
appenders = [fork(lambda: append(0, first)), fork(lambda: append(1, os.open(written, os.O_RDWR | os.O_APPEND)))]
all_appended = succeed(appenders)
stop.value = 1
assert succeed(others) and all_appended
os.fsync(first)
whole = Path(written).read_bytes()
check("the finished file", 0, whole)
assert truncating or len(whole) == sum(appended)
wait_until(lambda: Path(read).read_bytes() == whole)
