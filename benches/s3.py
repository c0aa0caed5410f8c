"""Measures S3 PUT and GET on Scree, and optionally on SeaweedFS in the same run.

Client and server share this machine's processors, so compare the ratios, not the rates.
"""

import argparse
import json
import os
import random
import subprocess
import tempfile
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

import servers
from servers import BUCKET, Server

MIB = 1 << 20


@dataclass(frozen=True)
class Workload:
    name: str
    size: int
    connections: int
    objects_max: int


WORKLOADS = [Workload("4 KiB", 4096, 64, 250_000), Workload("4 MiB", 4 * MIB, 8, 1200)]
# Room for both workloads at their largest.
DRIVE_SIZE = "3GiB"


@dataclass(frozen=True)
class Result:
    requests: int
    bytes: int
    seconds: float
    p99_ms: float
    failures: int

    @property
    def rate(self) -> float:
        return self.requests / self.seconds


def run_wrk(
    server: Server, workload: Workload, method: str, paths: list[str], home: Path, seconds: int
) -> Result:
    targets = home / "targets"
    targets.write_text("".join(f"{server.signer.presign(method, path)}\n" for path in paths))
    command = ["wrk", "--threads=1", f"--connections={workload.connections}", "--timeout=60s"]
    command += [f"--duration={seconds}s", f"--script={Path(__file__).with_name('load.lua')}"]
    command += [f"http://{server.signer.host}", "--", method, str(targets), str(home / "body")]
    output = subprocess.check_output(command, text=True, timeout=seconds + 120)
    result = Result(**json.loads(output.splitlines()[-1]))
    short = method == "GET" and result.bytes < result.requests * workload.size
    if result.failures or short or not result.requests:
        raise SystemExit(f"{method} {workload.name}: requests failed or came short\n{output}")
    return result


def measure(server: Server, workload: Workload, home: Path, seconds: int) -> dict[str, Result]:
    body = os.urandom(workload.size)
    (home / "body").write_bytes(body)
    paths = [f"/{BUCKET}/{workload.size}/{index}" for index in range(workload.objects_max)]
    # Pays for whatever the server allocates at its first write.
    server.request("PUT", f"/{BUCKET}/warm-up", body)
    put = run_wrk(server, workload, "PUT", paths, home, seconds)

    # wrk hangs up on the requests in flight, and does not tell which they were.
    written = [f"/{BUCKET}/{key}" for key in server.keys(f"{workload.size}/")]
    if len(written) < min(put.requests, len(paths)):
        raise SystemExit(f"{put.requests} PUTs were acknowledged, but {len(written)} are listed")
    random.Random(0).shuffle(written)
    if any(server.request("GET", path) != body for path in written[:8]):
        raise SystemExit(f"GET {workload.name}: wrong bytes")
    get = run_wrk(server, workload, "GET", written, home, seconds)
    return {f"PUT {workload.name}": put, f"GET {workload.name}": get}


def run(
    name: str, starting: AbstractContextManager[Server], home: Path, seconds: int
) -> dict[str, Result]:
    results: dict[str, Result] = {}
    with starting as server:
        print(name, flush=True)
        for workload in WORKLOADS:
            for label, result in measure(server, workload, home, seconds).items():
                results[label] = result
                print(
                    f"  {label}  {result.rate:9,.0f} /s  {result.rate * workload.size / 1e6:7,.0f}"
                    f" MB/s  p99 {result.p99_ms:7.1f} ms",
                    flush=True,
                )
        print(f"  peak resident memory {server.peak_memory() / MIB:,.0f} MiB", flush=True)
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scree", type=Path, required=True, help="the scree binary")
    parser.add_argument("--seaweedfs", type=Path, help="the weed binary")
    parser.add_argument("--seconds", type=int, default=5, help="per workload (default: 5)")
    parser.add_argument("--dir", default="/var/tmp", help="needs 18 GiB (default: /var/tmp)")
    args = parser.parse_args()

    with tempfile.TemporaryDirectory(prefix="scree-bench-", dir=args.dir) as name:
        home = Path(name).resolve()
        server = servers.scree(args.scree.resolve(), home, DRIVE_SIZE)
        ours = run("Scree: 4+2 on six drive files, direct I/O", server, home, args.seconds)
    if not args.seaweedfs:
        return
    with tempfile.TemporaryDirectory(prefix="scree-bench-", dir=args.dir) as name:
        home = Path(name).resolve()
        server = servers.seaweedfs(args.seaweedfs.resolve(), home)
        theirs = run("SeaweedFS: one copy, fsync on, page cache", server, home, args.seconds)
    print("Scree / SeaweedFS")
    for label, result in ours.items():
        print(f"  {label}  {result.rate / theirs[label].rate:6.2f}x")


if __name__ == "__main__":
    main()
