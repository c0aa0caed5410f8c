"""Starts the servers under test on loopback, each flushing every write."""

import json
import socket
import subprocess
import time
import urllib.request
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from sigv4 import Signer

BUCKET = "bench"
HOST = "127.0.0.1"
START_SECONDS = 120

_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@dataclass(frozen=True)
class Server:
    pid: int
    signer: Signer

    def peak_memory(self) -> int:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024

    def processor_ticks(self) -> int:
        fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(") ")[2].split()
        return int(fields[11]) + int(fields[12])

    def request(self, method: str, path: str, body: bytes | None = None, /, **query: str) -> bytes:
        url = f"http://{self.signer.host}{self.signer.presign(method, path, **query)}"
        headers = {"Content-Type": "application/octet-stream"}
        return fetch(urllib.request.Request(url, body, headers, method=method))

    def keys(self, prefix: str) -> Iterator[str]:
        marker = prefix
        while True:
            page = self.request("GET", f"/{BUCKET}", prefix=prefix, marker=marker)
            keys = [key.text or "" for key in ElementTree.fromstring(page).iterfind(".//{*}Key")]
            if not keys:
                return
            yield from keys
            marker = keys[-1]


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
    command: Sequence[str | Path], home: Path, probe: Callable[[], object]
) -> Iterator[int]:
    """Runs a server, and yields its process id once `probe` no longer raises."""
    log_path = home / "log"
    with log_path.open("wb") as log:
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


@contextmanager
def scree(binary: Path, home: Path, drive_size: str, nodes: int = 1) -> Iterator[Server]:
    """`scree dev`: six drives in all, 4+2. Requests go to the first node."""
    port, admin, *_ = free_ports(10 * nodes)
    command = [str(binary), "dev", "--dir=data", f"--port={port}", f"--drive-size={drive_size}"]
    command += [f"--nodes={nodes}", f"--drives={6 // nodes}"]
    with running(command, home, lambda: fetch(f"http://{HOST}:{admin}/readyz")):
        pid = int((home / "data/node0/pid").read_text())
        env = environment(home)
        signer = Signer(f"{HOST}:{port}", env["AWS_ACCESS_KEY_ID"], env["AWS_SECRET_ACCESS_KEY"])
        server = Server(pid, signer)
        server.request("PUT", f"/{BUCKET}")
        yield server


@contextmanager
def seaweedfs(binary: Path, home: Path) -> Iterator[Server]:
    """SeaweedFS in one process: one copy, fsync on, telemetry off."""
    ports = free_ports(8)
    signer = Signer(f"{HOST}:{ports[0]}", "bench", "bench-secret")
    credentials = [{"accessKey": signer.access_key, "secretKey": signer.secret_key}]
    identity = {"name": "bench", "credentials": credentials, "actions": ["Admin"]}
    (home / "identities.json").write_text(json.dumps({"identities": [identity]}))
    flags: dict[str, object] = {
        "dir": home,
        "ip": HOST,
        "ip.bind": HOST,
        "master.telemetry": "false",
        "master.volumeSizeLimitMB": 2000,
        "volume.max": 40,
        "s3": "true",
        "s3.config": "identities.json",
        "s3.port.iceberg": 0,
        "s3.port.lance": 0,
    }
    for index, service in enumerate(["s3", "master", "volume", "filer"]):
        flags[f"{service}.port"] = ports[index]
        flags[f"{service}.port.grpc"] = ports[4 + index]
    command = [str(binary), "server", *(f"-{name}={value}" for name, value in flags.items())]
    with running(command, home, lambda: fetch(f"http://{signer.host}/healthz")) as pid:
        server = Server(pid, signer)
        server.request("PUT", f"/{BUCKET}")
        configured = subprocess.run(
            [binary, "shell", f"-master={HOST}:{ports[1]}.{ports[5]}"],
            input=f"fs.configure -fsync=true -locationPrefix=/buckets/{BUCKET}/ -apply\n",
            cwd=home,
            capture_output=True,
            text=True,
            timeout=START_SECONDS,
        )
        if '"fsync":true' not in "".join(configured.stdout.split()):
            raise RuntimeError(f"cannot turn fsync on:\n{configured.stdout}{configured.stderr}")
        yield server
