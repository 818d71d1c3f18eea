"""What snapshots cost: taking one on a large volume, and using the live files beside a thousand of them."""
import os
from contextlib import ExitStack
from pathlib import Path

from report import Suite
from scale import create_files, small_path
from subjects import Mendfs
from system import Settings, run, seconds, window

FEW_FILES, SNAPSHOTS, LIVE_FILES = 1000, 1000, 20_000
TAKEN_PER_ROUND, REWRITTEN_BYTES, REWRITTEN_LOOKS = 10, 64 << 10, 200
CREATE_LIMIT, USE_LIMIT = 1.5, 1.3
CREATE = "snapshot create, ms"
LOOKUP, LISTING, REWRITTEN = "Looking up a live file, µs", "Listing a live file, µs", "Reading a file rewritten between snapshots, µs"


def taking(settings: Settings, suite: Suite) -> None:
    counts = sorted([FEW_FILES, settings.scale_files])
    with settings.folder() as folder, Mendfs(settings, folder) as volume:
        for done, count in zip([0, counts[0]], counts):
            create_files(volume.dir, range(done, count))
            # So that no checkpoint of those files runs beside what is measured.
            run(*volume.command, "gc")
            for turn in range(settings.rounds * TAKEN_PER_ROUND):
                took = seconds(lambda: run(*volume.command, "snapshot", "create", f"{count}-{turn}"))
                suite.record(CREATE, f"{count:,} files", took * 1e3)
    suite.ratio(CREATE, f"{counts[1]:,} files", f"{counts[0]:,} files", "<=", CREATE_LIMIT)


def forget(volume: Mendfs) -> None:
    """Drops the names, inodes and pages that the kernel has of this mount, so that each look reaches the volume."""
    run("mount", "-i", "-o", "remount", volume.dir)


def look_up(root: Path) -> None:
    for index in range(LIVE_FILES):
        os.stat(small_path(root, index))


def list_all(root: Path) -> None:
    for folder in root.glob("d*"):
        os.listdir(folder)


def read_rewritten(volume: Mendfs) -> float:
    took = 0.0
    for _ in range(REWRITTEN_LOOKS):
        forget(volume)
        took += seconds((volume.dir / "rewritten").read_bytes)
    return took / REWRITTEN_LOOKS


def fill(volume: Mendfs, takes_snapshots: bool) -> None:
    create_files(volume.dir, range(LIVE_FILES))
    for turn in range(SNAPSHOTS):
        (volume.dir / "rewritten").write_bytes(window(turn, REWRITTEN_BYTES))
        replaced = small_path(volume.dir, turn * (LIVE_FILES // SNAPSHOTS))
        os.remove(replaced)
        Path(replaced).write_bytes(window(turn, 1024))
        if takes_snapshots:
            run(*volume.command, "snapshot", "create", str(turn))
    run(*volume.command, "gc")


def using(settings: Settings, suite: Suite) -> None:
    """Both volumes get the same writes, and take turns, so that noise falls on both."""
    with ExitStack() as stack:
        cases: dict[str, Mendfs] = {}
        for case, takes_snapshots in [("no snapshots", False), (f"{SNAPSHOTS:,} snapshots", True)]:
            cases[case] = stack.enter_context(Mendfs(settings, stack.enter_context(settings.folder())))
            fill(cases[case], takes_snapshots)
        for _ in range(settings.rounds):
            for case, volume in cases.items():
                for measure, work in [(LOOKUP, look_up), (LISTING, list_all)]:
                    volume.remount()
                    suite.record(measure, case, seconds(lambda: work(volume.dir)) / LIVE_FILES * 1e6)
                suite.record(REWRITTEN, case, read_rewritten(volume) * 1e6)
    without, with_many = cases
    for measure in [LOOKUP, LISTING, REWRITTEN]:
        suite.ratio(measure, with_many, without, "<=", USE_LIMIT)


def snapshots(settings: Settings, suite: Suite) -> None:
    taking(settings, suite)
    using(settings, suite)
