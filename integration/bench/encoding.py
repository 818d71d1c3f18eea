"""What encryption and compression cost and gain, as ratios to a plain volume in the same run."""
import os
import sysconfig
import time
from pathlib import Path

from report import Suite
from servers import s3_servers
from speed import CAP_BYTES_PER_S, READ, WRITE
from subjects import Mendfs
from system import MIB, Settings, drop_caches, read_rate, write_rate

COMPRESSED = 'compression = "zstd"'
VOLUMES = {"plain": [], "encrypted": ['encryption.key_command = "echo benchmark"'], "compressed": [COMPRESSED]}
LINK = f"{CAP_BYTES_PER_S // MIB} MiB/s"
TEXT_WRITE, TEXT_READ = f"Writing text at {LINK}, MiB/s", f"Reading text at {LINK}, MiB/s"


def source_text(mib: int) -> bytes:
    """Python's own library. It is repeated at a distance that no frame spans."""
    files = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    text = b"".join(file.read_bytes() for file in files)
    return (text * (mib * MIB // len(text) + 1))[:mib * MIB]


def encoding(settings: Settings, suite: Suite) -> None:
    for _ in range(settings.rounds):
        for name, lines in VOLUMES.items():
            with settings.folder() as folder, Mendfs(settings, folder, *lines) as volume:
                suite.record(WRITE, name, write_rate(volume.dir / "big", settings.mib))
                volume.remount()
                suite.record(READ, name, read_rate(volume.dir / "big", settings.mib))
    over_a_slow_link(settings, suite)
    for measure in [WRITE, READ]:
        suite.ratio(measure, "encrypted", "plain", ">=", 0.75)
        suite.ratio(measure, "compressed", "plain", ">=", 0.9)
    for measure in [TEXT_WRITE, TEXT_READ]:
        suite.ratio(measure, "compressed", "plain", ">=", 2)


def over_a_slow_link(settings: Settings, suite: Suite) -> None:
    mib = max(settings.mib // 8, 1)
    text = source_text(mib)
    with settings.folder() as shared, s3_servers(shared) as link:
        link.up.bytes_per_s = link.down.bytes_per_s = CAP_BYTES_PER_S
        for _ in range(settings.rounds):
            for name in ["plain", "compressed"]:
                with settings.folder() as folder:
                    with Mendfs(settings, folder, *VOLUMES[name], backends=link.backends(folder.name)) as volume:
                        began = time.perf_counter()
                        with open(volume.dir / "text", "wb") as file:
                            file.write(text)
                            file.flush()
                            os.fsync(file.fileno())
                        suite.record(TEXT_WRITE, name, mib / (time.perf_counter() - began))
                        volume.remount()
                        drop_caches()
                        began = time.perf_counter()
                        if (volume.dir / "text").read_bytes() != text:
                            raise RuntimeError("the text has changed")
                        suite.record(TEXT_READ, name, mib / (time.perf_counter() - began))
