"""Six S3 servers, each behind a proxy. The proxies act as one link, which can be delayed and capped, and counts what crosses it."""
import os
import socket
import subprocess
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from system import run, succeeds, wait_until

LOOPBACK = "127.0.0.1"
KEY, SECRET, BUCKET = "mendfs-bench", "not-a-real-secret", "bench"
CHUNK_BYTES = 1 << 16
QUIET_S = 0.5


@dataclass
class Cap:
    """One direction of the link, shared by all connections."""

    bytes_per_s: float | None = None
    free_at: float = 0
    lock: threading.Lock = field(default_factory=threading.Lock)

    def carry(self, size: int) -> None:
        if self.bytes_per_s:
            with self.lock:
                # A little credit, so that sleeping too long does not lower the rate.
                due = self.free_at = max(self.free_at, time.monotonic() - 0.005) + size / self.bytes_per_s
            time.sleep(max(0, due - time.monotonic()))


@dataclass
class Link:
    delay_s: float = 0
    up: Cap = field(default_factory=Cap)
    down: Cap = field(default_factory=Cap)
    ports: list[int] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    lock: threading.Lock = field(default_factory=threading.Lock)

    def count(self, what: str, amount: int) -> None:
        with self.lock:
            self.counts[what] += amount

    def take_counts(self) -> Counter[str]:
        """The `requests` and the `bytes` sent down since the last call, once read-ahead has come to rest."""
        seen: Counter[str] | None = None
        while True:
            with self.lock:
                if self.counts == seen:
                    self.counts = Counter()
                    return seen
                seen = self.counts.copy()
            time.sleep(QUIET_S)

    def backends(self, prefix: str) -> list[str]:
        return [f'url = "s3://{BUCKET}/{prefix}"\nendpoint = "http://{LOOPBACK}:{port}"\nregion = "us-east-1"\n'
                f'access_key_id = "{KEY}"\nsecret_access_key = "{SECRET}"' for port in self.ports]

    def serve(self, listener: socket.socket, server_port: int) -> None:
        with suppress(OSError):
            while True:
                threading.Thread(target=self.connect, args=(listener.accept()[0], server_port), daemon=True).start()

    def connect(self, client: socket.socket, server_port: int) -> None:
        with suppress(OSError), client, socket.create_connection((LOOPBACK, server_port)) as server:
            # Requests are not pipelined, so the first bytes after an answer begin the next one.
            answered = threading.Event()
            answered.set()
            answers = threading.Thread(target=self.pump, args=(server, client, self.down, answered), daemon=True)
            answers.start()
            self.pump(client, server, self.up, answered)
            answers.join()

    def pump(self, source: socket.socket, sink: socket.socket, cap: Cap, answered: threading.Event) -> None:
        """Splices, so that the bytes never pass through Python."""
        pipe_out, pipe_in = os.pipe()
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while size := os.splice(source.fileno(), pipe_in, CHUNK_BYTES):
                if cap is self.down:
                    answered.set()
                    self.count("bytes", size)
                elif answered.is_set():
                    answered.clear()
                    self.count("requests", 1)
                    time.sleep(self.delay_s)
                cap.carry(size)
                while size:
                    size -= os.splice(pipe_out, sink.fileno(), size)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
        os.close(pipe_out)
        os.close(pipe_in)


def start_server(folder: Path, stack: ExitStack) -> int:
    """MinIO's S3 server code, in the gateway that JuiceFS ships. Returns its port."""
    with socket.create_server((LOOPBACK, 0)) as probe:
        port: int = probe.getsockname()[1]
    folder.mkdir()
    meta = f"sqlite3://{folder}/meta.db"
    run("juicefs", "--no-agent", "format", "--storage", "file", "--bucket", folder / "data", "--trash-days", "0", meta, "minio")
    server = stack.enter_context(subprocess.Popen(
        ["juicefs", "--no-agent", "gateway", "--multi-buckets", "--keep-etag", "--no-usage-report", "--cache-size", "0",
         "--backup-meta", "0", "--metrics", f"{LOOPBACK}:0", "--log", folder / "log", meta, f"{LOOPBACK}:{port}"],
        env={**os.environ, "MINIO_ROOT_USER": KEY, "MINIO_ROOT_PASSWORD": SECRET, "MINIO_UPDATE": "off", "TMPDIR": str(folder)},
        cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
    stack.callback(server.kill)
    wait_until("the S3 server has made its bucket", lambda: succeeds(
        "curl", "--disable", "--fail", "--noproxy", "*", "--aws-sigv4", "aws:amz:us-east-1:s3", "--user", f"{KEY}:{SECRET}",
        "--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD", "--request", "PUT", f"http://{LOOPBACK}:{port}/{BUCKET}"))
    return port


@contextmanager
def s3_servers(folder: Path) -> Iterator[Link]:
    link = Link()
    with ExitStack() as stack:
        for index in range(6):
            port = start_server(folder / f"server{index}", stack)
            listener = stack.enter_context(socket.create_server((LOOPBACK, 0)))
            stack.callback(listener.shutdown, socket.SHUT_RDWR)
            threading.Thread(target=link.serve, args=(listener, port), daemon=True).start()
            link.ports.append(listener.getsockname()[1])
        yield link
