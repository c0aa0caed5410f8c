"""Measures the native client beside Scree's own S3, and logs beside fio, on one node."""

import json
import subprocess
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import hardware
import servers
from figures import print_table, spread
from load import KIB, MIB, SMALL, Generator, sample
from servers import Server, scratch

LOGS = 100_000
COPIES = 3
IDLE_SECONDS = 30

Figures = dict[str, float]


@dataclass(frozen=True)
class Bench:
    scree: Path
    loader: Path
    seconds: int
    fresh: bool
    home: Path
    server: Server

    def command(self, *words: str) -> bytes:
        return subprocess.check_output([self.scree, *words], env=servers.environment(self.home))

    def report(self, *words: str) -> Any:
        return json.loads(self.command(*words, "--json"))

    def load(self, name: str, *numbers: int) -> Figures:
        access = self.report("token", "create", "--expires=1h")
        env = {f"SCREE_{key.upper()}": access[key] for key in ("nodes", "token", "key")}
        command = [str(self.loader), name, *map(str, numbers)]
        return dict(json.loads(subprocess.check_output(command, env=env)))

    def total(self, figure: str) -> int:
        """Over the drives, once it has stopped changing: they post their figures with a delay."""
        last, total = -1, 0
        while total != last:
            time.sleep(1.5)
            last, total = total, sum(it[figure] for it in self.report("status")["drives"])
        return total

    def appends(self, depth: int, records: int, size: int) -> Figures:
        """Also gives what the drives have written, sealing included."""
        before = self.total("written_bytes")
        figures = self.load("appends", self.seconds, depth, records, size)
        written = self.total("written_bytes") - before
        self.command("log", "delete", "appends")
        return figures | {"written_bytes": written}


def reads(bench: Bench) -> Figures:
    (s3,) = Generator(bench.scree, bench.seconds).run(bench.server, SMALL, "--mix=GET").values()
    native = bench.load("reads", bench.seconds, SMALL.connections)["per_second"]
    return {
        "S3, 4 KiB reads a second": s3.per_second,
        "native, 4 KiB reads a second": native,
        "native reads, to S3's": native / s3.per_second,
    }


def latency(bench: Bench) -> Figures:
    fio = hardware.flushed_write_us(bench.home, bench.seconds, COPIES, bench.fresh)
    figures = {"fio, µs for a flushed 4 KiB write to three files": fio}
    for name, size in (("100 bytes", 100), ("4 KiB", 4 * KIB)):
        append = 1e6 / bench.appends(1, 1, size)["per_second"]
        figures |= {
            f"µs for one append of {name}": append,
            f"that of {name}, to fio's": append / fio,
        }
    return figures


def batches(bench: Bench) -> Figures:
    return {
        "100-byte records a second, 4 batches of 1,000 at once": 1000
        * bench.appends(4, 1000, 100)["per_second"],
        "100-byte records a second, 1,024 single appends at once": bench.appends(1024, 1, 100)[
            "per_second"
        ],
    }


def large(bench: Bench) -> Figures:
    (fio,) = hardware.disk(bench.home, bench.seconds, ["fio, flushed writes"]).values()
    run = bench.appends(8, 1, 4 * MIB)
    written = run["written_bytes"] / run["seconds"] / 1e6
    return {
        "fio, MB/s of flushed writes": fio,
        "4 MiB records, MB/s": run["per_second"] * 4 * MIB / 1e6,
        "4 MiB records, MB/s to the drives": written,
        "that, to fio's": written / fio,
    }


def opening(bench: Bench) -> Figures:
    run, figures = bench.load("open", 10_000), {}
    for name in ("short", "long"):
        bench.command("log", "delete", name)
    for step, name in (("open", "opening"), ("resume", "reading at the latest checkpoint too")):
        short, long = run[f"{step}_short_us"], run[f"{step}_long_us"]
        figures[f"{name}, µs with 1,000 records"] = short
        figures[f"{name}, with 10 million records, to that"] = long / short
    return figures


def many(bench: Bench) -> Figures:
    def idle_percent() -> float:
        before = sample(bench.server).processor_seconds
        time.sleep(IDLE_SECONDS)
        return 100 * (sample(bench.server).processor_seconds - before) / IDLE_SECONDS

    memory, without = bench.total("index_bytes"), idle_percent()
    created = bench.load("logs", LOGS, 0)
    memory, idle = bench.total("index_bytes") - memory, idle_percent()
    return {
        "100,000 logs: created a second": created["per_second"],
        "100,000 logs: seconds to list them": created["listing_seconds"],
        "100,000 logs: bytes of index for each, all copies": memory / LOGS,
        "100,000 logs: % of a core that the idle node uses more": idle - without,
        "100,000 logs: opened, appended to and read a second": bench.load("logs", LOGS, 1)[
            "per_second"
        ],
    }


# The last leaves its logs, and so runs once.
PARTS: dict[str, Callable[[Bench], Figures]] = {
    part.__name__: part for part in (reads, latency, batches, large, opening, many)
}


def main() -> None:
    parser = servers.arguments(__doc__, 16)
    parser.add_argument("--loader", type=servers.resolved, required=True, help="native-load")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--fresh", action="store_true", help="on files that are only allocated")
    args = parser.parse_args()
    figures = defaultdict(list)
    with (
        scratch(args.dir) as home,
        servers.scree(args.scree, home, "2GiB", written=not args.fresh) as server,
    ):
        bench = Bench(args.scree, args.loader, args.seconds, args.fresh, home, server)
        for part in (PARTS[name] for name in PARTS if name in args.parts):
            for _ in range(1 if part is many else args.rounds):
                for name, value in part(bench).items():
                    figures[name].append(value)
    print_table(["figure", "median (least to most)"], ([a, spread(b)] for a, b in figures.items()))


if __name__ == "__main__":
    main()
