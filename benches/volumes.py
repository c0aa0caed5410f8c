"""Measures volumes over NBD beside Ceph's RBD, with fio on both sides. It needs root."""

import json
import os
import signal
import statistics
import subprocess
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import hardware
import link
import servers
from figures import print_table, spread
from peers import Ceph
from servers import HOST, Server, fetch, free_ports, running, scratch

MIB = 1 << 20
SIZE = 1024 * MIB
BLOCK = 4096
SNAPSHOTS = 40
# A volume is tidied once it has been idle for a little less.
IDLE_SECONDS = 6
LOADS = {
    "writes at depth 1": ("randwrite", 1),
    "writes at depth 32": ("randwrite", 32),
    "reads at depth 32": ("randread", 32),
}

Figures = dict[str, float]


@dataclass(frozen=True)
class Disk:
    """Neither has a cache for writes: each is durable when it is answered."""

    flags: list[str]
    env: dict[str, str]

    def run(self, pattern: str, depth: int, size: int, *limits: str) -> float:
        """Gives the requests a second."""
        command = ["fio", "--name=disk", *self.flags, f"--size={SIZE}", f"--rw={pattern}", *limits]
        command += [f"--iodepth={depth}", f"--bs={size}", "--norandommap", "--randrepeat=0"]
        out = subprocess.check_output([*command, "--output-format=json"], env=os.environ | self.env)
        (job,) = json.loads(out[out.index(b"{") :])["jobs"]
        return float(job["read"]["iops"] + job["write"]["iops"])

    def fill(self) -> float:
        """Gives MB/s."""
        return self.run("write", 8, 4 * MIB) * 4 * MIB / 1e6

    def timed(self, pattern: str, depth: int, seconds: int) -> float:
        return self.run(pattern, depth, BLOCK, "--time_based", f"--runtime={seconds}")


@dataclass(frozen=True)
class Bench:
    scree: Path
    seconds: int
    rounds: int
    home: Path
    server: Server

    def command(self, *words: str) -> None:
        env = servers.environment(self.home)
        subprocess.run([self.scree, "volume", *words], env=env, check=True, capture_output=True)

    def metric(self, name: str) -> float:
        lines = fetch(f"http://{HOST}:{self.server.port + 1}/metrics").decode().splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(name))

    def rest(self) -> None:
        """Until upkeep has nothing left to write, so that it takes nothing from the next load."""
        last, written = -1.0, self.metric("scree_volume_chunk_bytes_total")
        while written != last:
            time.sleep(IDLE_SECONDS)
            last, written = written, self.metric("scree_volume_chunk_bytes_total")

    @contextmanager
    def volume(self, name: str) -> Iterator[Disk]:
        self.command("create", name, f"--size={SIZE}")
        yield Disk(["--ioengine=nbd", f"--uri=nbd://{HOST}:{self.server.port + 3}/{name}"], {})
        self.command("delete", name)


@contextmanager
def stopped(pids: list[int]) -> Iterator[None]:
    """Ceph's own upkeep must not slow Scree."""
    for pid in pids:
        os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        for pid in pids:
            os.kill(pid, signal.SIGCONT)


def ceph(bench: Bench) -> Iterator[Figures]:
    with ExitStack() as stack:
        ours = stack.enter_context(bench.volume("disk"))
        cluster = Ceph(stack, stack.enter_context(scratch(str(bench.home))), 6)
        cluster.call("ceph osd pool create rbd 32 32")
        cluster.call(f"rbd create disk --size={SIZE // MIB}")
        env = {"CEPH_CONF": str(cluster.config), "CEPH_ARGS": "--rbd-cache=false"}
        theirs = Disk(["--ioengine=rbd", "--pool=rbd", "--rbdname=disk"], env)
        yield {"Ceph, MB/s of 4 MiB writes": theirs.fill(), "Scree, the same": ours.fill()}
        for _ in range(bench.rounds):
            for name, (pattern, depth) in LOADS.items():
                other = theirs.timed(pattern, depth, bench.seconds)
                with stopped(cluster.pids):
                    own = ours.timed(pattern, depth, bench.seconds)
                if pattern == "randwrite":
                    bench.rest()
                yield {f"{name}: Ceph": other, f"{name}: Scree": own, f"{name}: ratio": own / other}


def limits(bench: Bench) -> Iterator[Figures]:
    """What the disk and the client allow, beside what Scree takes of them."""
    port = free_ports(1)[0]
    null = ["qemu-nbd", "--persistent", f"--bind={HOST}", f"--port={port}", "--image-opts"]
    null += [f"driver=null-co,size={SIZE},read-zeroes=on"]
    with bench.volume("measured") as disk, running(null, bench.home):
        disk.fill()
        for _ in range(bench.rounds):
            (fio,) = hardware.disk(bench.home, bench.seconds, ["fio, flushed writes"]).values()
            before = bench.metric("scree_drive_written_bytes_total")
            rate = disk.timed("randwrite", 32, bench.seconds)
            written = bench.metric("scree_drive_written_bytes_total") - before
            bench.rest()
            nothing = Disk(["--ioengine=nbd", f"--uri=nbd://{HOST}:{port}"], {})
            yield {
                "fio, MB/s of flushed writes to the disk": fio,
                "Scree, MB/s to the drives at depth 32": written / bench.seconds / 1e6,
                "bytes to the drives for each written": written / (rate * BLOCK * bench.seconds),
                "reads a second from a server that stores nothing": nothing.timed(
                    "randread", 32, bench.seconds
                ),
            }


def overwriting(bench: Bench) -> Iterator[Figures]:
    """The volume is filled, and then gets four times its size in random writes, without a rest."""
    for _ in range(bench.rounds):
        with bench.volume("worn") as disk:
            disk.fill()
            # Upkeep goes on for the next connection where it was for the last.
            first, _, _, fourth = (disk.run("randwrite", 32, BLOCK) for _ in range(4))
            bench.rest()
            reads = disk.timed("randread", 32, bench.seconds)
        yield {
            "writes a second, the first time over": first,
            "after three times": fourth,
            "that, to the first": fourth / first,
            "reads a second after that": reads,
        }


def snapshots(bench: Bench) -> Iterator[Figures]:
    with bench.volume("empty"), bench.volume("full") as disk:
        disk.fill()
        disk.timed("randwrite", 32, bench.seconds)
        bench.rest()
        for turn in range(bench.rounds):
            times = defaultdict(list)
            for number in range(SNAPSHOTS):
                for name in ("empty", "full"):
                    began = time.perf_counter()
                    bench.command("snapshot", f"{name}@{turn}-{number}")
                    times[name].append(1e3 * (time.perf_counter() - began))
            empty, full = (statistics.median(times[name]) for name in ("empty", "full"))
            yield {
                "ms for a snapshot of an empty volume": empty,
                "of a full one, to that": full / empty,
            }


PARTS: dict[str, Callable[[Bench], Iterator[Figures]]] = {
    part.__name__: part for part in (ceph, limits, overwriting, snapshots)
}


def main() -> None:
    parser = servers.arguments(__doc__, 30)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--fresh", action="store_true", help="on files that are only allocated")
    args = parser.parse_args()
    link.isolate()
    with (
        scratch(args.dir) as home,
        servers.scree(args.scree, home, "2GiB", written=not args.fresh) as server,
    ):
        bench = Bench(args.scree, args.seconds, args.rounds, home, server)
        for part in (PARTS[name] for name in PARTS if name in args.parts):
            figures = defaultdict(list)
            for name, value in (item for some in part(bench) for item in some.items()):
                figures[name].append(value)
            rows = ([name, spread(values)] for name, values in figures.items())
            print_table(["figure", "median (least to most)"], rows)


if __name__ == "__main__":
    main()
