"""How time, memory and metadata grow."""
import os
import random
import shutil
import time
from pathlib import Path

from report import Suite
from servers import s3_servers
from speed import READ, WRITE
from subjects import Mendfs
from system import MIB, Settings, drop_caches, fsync, read_rate, run, seconds, window, write_rate

MEMORY = "Peak memory, MiB"
# Filling gigabytes of page cache is dear in a guest whose host must first supply the memory.
PASSING = "Cold read, not kept cached, MiB/s"
MEMORY_LIMIT_MIB = 512
GROWTH_LIMIT = 1.5
FILE_BYTES, FILES_PER_FOLDER, SAMPLED_FILES = 1024, 1000, 5000
SLOW_BYTES_PER_S = 48 * MIB


def note_memory(suite: Suite, case: str, volume: Mendfs) -> None:
    suite.record(MEMORY, case, volume.peak_mib)
    suite.target(f"{MEMORY}: {case}", volume.peak_mib, "<", MEMORY_LIMIT_MIB)


def bytes_under(*folders: Path) -> int:
    return sum(path.stat().st_size for folder in folders for path in folder.rglob("*") if path.is_file())


def metadata_bytes(volume: Mendfs) -> int:
    """On one backend; each holds a full copy."""
    return bytes_under(volume.disks[0] / "journal", volume.disks[0] / "checkpoints")


def small_path(root: Path, index: int) -> str:
    return f"{root}/d{index // FILES_PER_FOLDER}/file-{index}.txt"


def create_files(root: Path, indexes: range) -> None:
    for index in indexes:
        path = small_path(root, index)
        if index % FILES_PER_FOLDER == 0:
            os.mkdir(os.path.dirname(path))
        with open(path, "wb", buffering=0) as file:
            file.write(window(index, FILE_BYTES))
    fsync(root)


def read_files(root: Path, indexes: list[int]) -> None:
    for index in indexes:
        with open(small_path(root, index), "rb", buffering=0) as file:
            if file.read(2 * FILE_BYTES) != window(index, FILE_BYTES):
                raise RuntimeError(f"wrong bytes in {file.name}")


def many_files(settings: Settings, suite: Suite) -> None:
    few, many = settings.scale_files // 10, settings.scale_files
    create, read, mount = "Creating a file, µs", "Reading a random file cold, µs", "Mount after a clean stop, s"
    window(0)
    with settings.folder() as folder:
        with Mendfs(settings, folder) as volume:
            took = 0.0
            for done, count in [(0, few), (few, many)]:
                took += seconds(lambda: create_files(volume.dir, range(done, count)))
                suite.record(create, f"{count:,} files", took / count * 1e6)
                for turn in range(settings.rounds):
                    volume.umount()
                    drop_caches()
                    suite.record(mount, f"{count:,} files", seconds(volume.mount))
                    sample = random.Random(turn).sample(range(count), min(few, SAMPLED_FILES))
                    suite.record(read, f"{count:,} files", seconds(lambda: read_files(volume.dir, sample)) / len(sample) * 1e6)
            run(*volume.command, "gc")
        suite.record("Metadata for each file, bytes", "on each backend", metadata_bytes(volume) / many)
        suite.record("Metadata for each file, bytes", "in the index", bytes_under(folder / "state") / many)

        shutil.rmtree(folder / "state")
        drop_caches()
        began = time.perf_counter()
        with volume:
            rebuild_s = time.perf_counter() - began
            read_files(volume.dir, sample)
            run(*volume.command, "fsck")
    for measure in [create, read]:
        suite.ratio(measure, f"{many:,} files", f"{few:,} files", "<=", GROWTH_LIMIT)
    suite.target(f"Mount of {many:,} files after a clean stop, s", suite.medians(mount)[f"{many:,} files"], "<", 2)
    suite.target(f"Rebuild of the index of {many:,} files, s", rebuild_s, "<", 30)
    note_memory(suite, f"{many:,} files", volume)


def stream(volume: Mendfs, mib: int) -> tuple[float, float]:
    """The rates of writing a file and of reading it back."""
    written = write_rate(volume.dir / "big", mib)
    volume.remount()
    return written, read_rate(volume.dir / "big", mib)


def large_file(settings: Settings, suite: Suite) -> None:
    small, large = settings.scale_mib // 10, settings.scale_mib
    for mib in [small, large]:
        with settings.folder() as folder:
            with Mendfs(settings, folder) as volume:
                for measure, rate in zip([WRITE, READ], stream(volume, mib)):
                    suite.record(measure, f"{mib:,} MiB", rate)
                for _ in range(settings.rounds):
                    volume.remount()
                    suite.record(PASSING, f"{mib:,} MiB", read_rate(volume.dir / "big", mib, forget=True))
                run(*volume.command, "gc")
                stripes = volume.json("status")["stripes"]
            suite.record("Metadata for each stripe, bytes", f"{mib:,} MiB", metadata_bytes(volume) / max(stripes, 1))
        note_memory(suite, f"{mib:,} MiB", volume)
        # The disk itself, to show how much of any growth is its own.
        with settings.folder() as folder:
            suite.record(WRITE, f"disk, {mib:,} MiB", write_rate(folder / "big", mib))
            suite.record(READ, f"disk, {mib:,} MiB", read_rate(folder / "big", mib))
    for measure in [WRITE, READ, PASSING]:
        suite.ratio(measure, f"{small:,} MiB", f"{large:,} MiB", "<=", GROWTH_LIMIT)


def memory(settings: Settings, suite: Suite) -> None:
    for case, lines in [("default", []), ("memory = 64MiB", ['memory = "64MiB"'])]:
        with settings.folder() as folder, Mendfs(settings, folder, *lines) as volume:
            create_files(volume.dir, range(settings.files))
            stream(volume, settings.mib)
        note_memory(suite, case, volume)
    suite.ratio(MEMORY, "memory = 64MiB", "default", "<", 1)

    with settings.folder() as folder, s3_servers(folder) as link:
        link.up.bytes_per_s = SLOW_BYTES_PER_S
        with Mendfs(settings, folder, backends=link.backends("volume")) as volume:
            write_rate(volume.dir / "big", settings.mib * 3 // 4)
    note_memory(suite, "slow backends", volume)


def overwrites(settings: Settings, suite: Suite) -> None:
    measure, rng, share = "Random 4 KiB overwrites/s", random.Random(1), settings.overwrites // 5
    with settings.folder() as folder, Mendfs(settings, folder) as volume:
        write_rate(volume.dir / "big", settings.mib)
        with open(volume.dir / "big", "r+b", buffering=0) as file:
            for fifth in ["first fifth", "second", "third", "fourth", "last fifth"]:
                began = time.perf_counter()
                for index in range(share):
                    os.pwrite(file.fileno(), window(index, 4096), rng.randrange(settings.mib * 256) * 4096)
                os.fsync(file.fileno())
                suite.record(measure, fifth, share / (time.perf_counter() - began))
    suite.ratio(measure, "first fifth", "last fifth", "<=", GROWTH_LIMIT)
    note_memory(suite, "overwrites", volume)


PARTS = {"many-files": many_files, "large-file": large_file, "memory": memory, "overwrites": overwrites}


def scale(settings: Settings, suite: Suite) -> None:
    for name, part in PARTS.items():
        if name not in settings.skip:
            part(settings, suite)
