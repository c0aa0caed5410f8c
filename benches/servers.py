"""Starting servers and Scree itself, and small requests to them."""

import argparse
import socket
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from sigv4 import Signer

HOST = "127.0.0.1"
START_SECONDS = 120

_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@dataclass(frozen=True)
class Server:
    pids: tuple[int, ...]
    port: int
    access_key: str = "bench"
    secret_key: str = "bench-secret"
    bucket: str = "bench"

    def environment(self, host: str) -> dict[str, str]:
        return {
            "AWS_ENDPOINT_URL": f"http://{host}:{self.port}",
            "AWS_ACCESS_KEY_ID": self.access_key,
            "AWS_SECRET_ACCESS_KEY": self.secret_key,
        }

    def request(self, method: str, path: str, body: bytes | None = None, /, **query: str) -> bytes:
        signer = Signer(f"{HOST}:{self.port}", self.access_key, self.secret_key)
        url = f"http://{signer.host}{signer.presign(method, path, **query)}"
        headers = {"Content-Type": "application/octet-stream"}
        return fetch(urllib.request.Request(url, body, headers, method=method))

    def make_bucket(self) -> None:
        self.request("PUT", f"/{self.bucket}")


def arguments(description: str | None, gibibytes: int) -> argparse.ArgumentParser:
    """The flags that every benchmark has."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--scree", type=resolved, required=True, help="the scree binary")
    parser.add_argument("--seconds", type=positive, default=5, help="of each load (default: 5)")
    parser.add_argument("--rounds", type=positive, default=3, help="(default: %(default)s)")
    parser.add_argument("--dir", default="/var/tmp", help=f"needs {gibibytes} GiB (/var/tmp)")
    return parser


def resolved(path: str) -> Path:
    return Path(path).resolve()


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


@contextmanager
def scratch(parent: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="scree-bench-", dir=parent) as name:
        yield Path(name).resolve()


def fetch(request: urllib.request.Request | str) -> bytes:
    with _direct.open(request, timeout=30) as response:
        return bytes(response.read())


def free_ports(count: int) -> range:
    """Consecutive ports, below the range that outgoing connections draw from."""
    for first in range(18000, 19000, 10):
        ports = range(first, first + count)
        try:
            with ExitStack() as stack:
                for port in ports:
                    stack.enter_context(socket.socket()).bind((HOST, port))
        except OSError:
            continue
        return ports
    raise RuntimeError("no free ports from 18000 to 19000")


@contextmanager
def running(
    command: Sequence[str | Path], home: Path, probe: Callable[[], object] = lambda: None
) -> Iterator[int]:
    """Runs a server, and yields its process id once `probe` no longer raises."""
    log_path = home / "log"
    with log_path.open("ab") as log:
        process = subprocess.Popen(
            command, cwd=home, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        )
    try:
        deadline = time.monotonic() + START_SECONDS
        while True:
            try:
                probe()
                break
            except OSError as error:
                if process.poll() is not None or time.monotonic() > deadline:
                    message = f"{command[0]} did not start:\n{log_path.read_text()[-4000:]}"
                    raise RuntimeError(message) from error
                time.sleep(0.1)
        yield process.pid
    finally:
        process.kill()
        process.wait()


def environment(home: Path) -> dict[str, str]:
    lines = (home / "data/env").read_text().splitlines()
    return dict(line.removeprefix("export ").split("=", 1) for line in lines)


def rewrite(path: Path) -> None:
    flags = ["bs=8M", "iflag=direct", "oflag=direct", "conv=notrunc,fsync", "status=none"]
    # The lock is the node's until its last write has completed.
    subprocess.run(["flock", path, "dd", f"if={path}", f"of={path}", *flags], check=True)


@contextmanager
def scree(
    binary: Path,
    home: Path,
    drive_size: str,
    nodes: int = 1,
    host: str = HOST,
    settings: str = "",
    written: bool = False,
) -> Iterator[Server]:
    """`scree dev`: six drives in all, 4+2. Requests go to the first node.

    A single node can be started again on another address, with more lines of configuration, or on
    files that have been `written` once through, and so behave as drives do.
    """
    port, admin, *_ = free_ports(10 * nodes)
    command = [str(binary), "dev", "--dir=data", f"--port={port}", f"--drive-size={drive_size}"]
    command += [f"--nodes={nodes}", f"--drives={6 // nodes}"]

    def probe() -> None:
        fetch(f"http://{HOST}:{admin}/readyz")

    with ExitStack() as stack:
        stack.enter_context(running(command, home, probe))
        env = environment(home)
        if host != HOST or settings or written:
            stack.close()
            for drive in home.glob("data/node0/drive*") if written else ():
                rewrite(drive)
            config = home / "data/node0/scree.yaml"
            text = config.read_text()
            for moved in (port, port + 2):
                text = text.replace(f"{HOST}:{moved}", f"{host}:{moved}")
            config.write_text(f"{text}{settings}\n")
            stack.enter_context(running([binary, "serve", f"--config={config}"], home, probe))
        pid = int((home / "data/node0/pid").read_text())
        server = Server((pid,), port, env["AWS_ACCESS_KEY_ID"], env["AWS_SECRET_ACCESS_KEY"])
        server.make_bucket()
        yield server
