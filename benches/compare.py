"""Measures iperf3, fio, Scree and its peers in one run, over a shaped link and on loopback.

Each round starts every server afresh, one at a time. Client and server share this machine's
processors, so compare the ratios, not the rates.
"""

import argparse
import json
import os
import subprocess
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path

import chart
import hardware
import peers
import servers
from figures import median, print_table, spread
from link import LOOPBACK, Route, shaped_link
from load import GIB, LARGE, SMALL, Generator, Result, Workload
from servers import Server, scratch

SCREE = "Scree"
SET_UPS = {
    SCREE: "4+2 on six drives, three copies of small objects; no cache, every read is direct",
    "SeaweedFS": "one copy, fsync on; reads come from the page cache",
    "Ceph, one copy": "BlueStore on one drive, with its cache",
    "Ceph, 4+2": "BlueStore on six drives, with its cache; three copies of the index",
}
PEERS = {"seaweedfs": "SeaweedFS", "ceph": "Ceph, one copy", "ceph-ec": "Ceph, 4+2"}
HUGE = Workload("2 GiB", 2 * GIB, 1, 1)
ON_LOOPBACK = [f"{method} {it.name}" for it in (SMALL, LARGE) for method in ("PUT", "GET")]
LINK_PUT, LINK_GET = "link: PUT 4 MiB", "link: GET 4 MiB"
LINK_HUGE, LINK_DEGRADED = "link: GET 2 GiB", "link: GET 4 MiB, two drives lost"
# Six fragments for four of data.
EXPANSION = 1.5


@dataclass
class Round:
    limits: dict[str, float] = field(default_factory=dict)
    # By server and workload.
    results: dict[str, dict[str, Result]] = field(default_factory=dict)

    def rate(self, workload: str, server: str = SCREE) -> float:
        return self.results[server][workload].megabytes_per_second

    def of_peers(self, workload: str) -> list[Result]:
        return [results[workload] for name, results in self.results.items() if name != SCREE]


def lost_drives(binary: Path, home: Path) -> int:
    output = subprocess.check_output([binary, "status", "--json"], env=servers.environment(home))
    return sum(drive["state"] != "up" for drive in json.loads(output)["drives"])


def measure_degraded(
    generator: Generator, server: Server, home: Path, link: Route, objects: int
) -> Result:
    """The objects are written to six drives, and read before a rebuild has begun."""

    def on_step(step: str) -> None:
        if step.startswith("Warming"):
            for index in (1, 4):
                (home / f"data/node0/drive{index}").unlink()
        elif step.startswith("Measuring") and lost_drives(generator.binary, home) != 2:
            raise SystemExit("the node has not noticed that two drives are gone")

    flags = ["--mix=get", "--warm-up=4s"]
    return generator.run(
        server, replace(LARGE, objects=objects), *flags, route=link, on_step=on_step
    )["GET 4 MiB"]


def measure(args: argparse.Namespace, name: str, link: Route) -> dict[str, Result]:
    starts: dict[str, Callable[[Path], AbstractContextManager[Server]]] = {
        SCREE: lambda home: servers.scree(args.scree, home, "2560MiB", host="0.0.0.0"),
        "SeaweedFS": lambda home: peers.seaweedfs(args.seaweedfs, home),
        "Ceph, one copy": lambda home: peers.ceph(home, 1),
        "Ceph, 4+2": lambda home: peers.ceph(home, 6),
    }
    generator = Generator(args.scree, args.seconds)
    results: dict[str, Result] = {}
    with scratch(args.dir) as home, starts[name](home) as server:
        for workload in (SMALL, LARGE):
            # Pays for what a server sets up at its first requests.
            results |= generator.run(server, workload, "--warm-up=1s", route=LOOPBACK)
        over_link = generator.run(server, LARGE, "--warm-up=1s", route=link)
        if name == SCREE:
            over_link |= generator.run(server, HUGE, "--mix=get", route=link)
        results |= {f"link: {label}": result for label, result in over_link.items()}
        if name == SCREE:
            objects = results[LINK_GET].objects
            results[LINK_DEGRADED] = measure_degraded(generator, server, home, link, objects)
    return results


def settle() -> None:
    """What one server's files leave the disk to do must not slow the next."""
    os.sync()
    time.sleep(3)


def run_round(args: argparse.Namespace, link: Route) -> Round:
    this = Round()
    with scratch(args.dir) as home:
        this.limits = hardware.network(link, home, args.seconds) | hardware.disk(home, args.seconds)
    print("  " + "; ".join(f"{name}: {it:,.0f} MB/s" for name, it in this.limits.items()))
    for name in [SCREE, *(PEERS[peer] for peer in args.peers)]:
        settle()
        this.results[name] = measure(args, name, link)
        rates = (f"{label}: {it.per_second:,.1f}/s" for label, it in this.results[name].items())
        print(f"  {name}: {'; '.join(rates)}", flush=True)
    settle()
    return this


def print_results(rounds: list[Round]) -> None:
    names = list(rounds[0].results)
    print_table(["server", "set-up"], ([name, SET_UPS[name]] for name in names))
    limits = ([name, spread(it.limits[name] for it in rounds)] for name in rounds[0].limits)
    print_table(["limit", "MB/s"], limits)
    rows = []
    for workload in rounds[0].results[SCREE]:
        for name in (name for name in names if workload in rounds[0].results[name]):
            each = [it.results[name][workload] for it in rounds]
            rate = f"{spread(it.megabytes_per_second for it in each)} MB/s"
            if SMALL.name in workload:
                rate = f"{spread(it.per_second for it in each)} /s"
            figures = ["p99_ms", "processor_us_per_request", "processor_ns_per_byte", "memory_mib"]
            medians = [median(getattr(it, figure) for it in each) for figure in figures]
            rows.append([workload, name, rate, *medians])
    print_table(["workload", "server", "rate", "p99, ms", "µs/request", "ns/byte", "MiB"], rows)
    read = (
        it.results[SCREE][f"GET {of.name}"].objects * of.size
        for it in rounds
        for of in (SMALL, LARGE)
    )
    print(f"\nScree's smallest set of objects to read was {min(read) / 1e6:,.0f} MB.")


def print_ratios(rounds: list[Round]) -> None:
    def row(label: str, ratio: Callable[[Round], float]) -> list[str]:
        return [label, spread(map(ratio, rounds))]

    def against(workload: str, limit: str, factor: float = 1) -> list[str]:
        label = f"{workload}{' with its parity' if factor > 1 else ''}, to {limit}"
        return row(label, lambda it: it.rate(workload) * factor / it.limits[limit])

    def to_peers(workload: str) -> list[list[str]]:
        def rate(it: Round) -> float:
            return it.rate(workload) / max(p.megabytes_per_second for p in it.of_peers(workload))

        def p99(it: Round) -> float:
            return it.results[SCREE][workload].p99_ms / min(p.p99_ms for p in it.of_peers(workload))

        return [row(f"{workload}, to the best peer", rate), row("its p99, to the lowest", p99)]

    to_server, from_server, one_stream = hardware.IPERF
    rows = [
        against(LINK_GET, from_server),
        against(LINK_PUT, to_server),
        against(LINK_PUT, next(iter(hardware.FIO)), EXPANSION),
        row(
            f"{LINK_DEGRADED}, to none lost", lambda it: it.rate(LINK_DEGRADED) / it.rate(LINK_GET)
        ),
        against(LINK_HUGE, one_stream),
    ]
    for workload in ON_LOOPBACK if len(rounds[0].results) > 1 else ():
        rows += to_peers(workload)
    print_table(["Scree, within each round", "ratio"], rows)


def draw(rounds: list[Round]) -> str:
    def panel(title: str, workload: str, figure: str, limit: str = "") -> chart.Panel:
        bars = {"iperf3": [it.limits[limit] for it in rounds]} if limit else {}
        for name in rounds[0].results:
            bars[name] = [getattr(it.results[name][workload], figure) for it in rounds]
        return chart.Panel(title, bars)

    to_server, from_server, _ = hardware.IPERF
    panels = [
        panel("GET 4 MiB over 10 Gbit/s, MB/s", LINK_GET, "megabytes_per_second", from_server),
        panel("PUT 4 MiB over 10 Gbit/s, MB/s", LINK_PUT, "megabytes_per_second", to_server),
        panel("GET 4 KiB on loopback, requests/s", "GET 4 KiB", "per_second"),
        panel("PUT 4 KiB on loopback, requests/s", "PUT 4 KiB", "per_second"),
    ]
    disk = median(it.limits[next(iter(hardware.FIO))] for it in rounds)
    caption = [
        f"Medians of {len(rounds)} rounds; lines show the range. Client and server share"
        f" {len(os.sched_getaffinity(0))} processors and one disk, which flushes {disk} MB/s.",
        "Every server flushes each write. Scree runs 4+2 and has no cache; SeaweedFS keeps one copy"
        " and reads from the page cache;",
        "Ceph has BlueStore's cache. Requests are signed and their payloads are not; each byte read"
        " is checked. The MTU is 9000.",
    ]
    return chart.draw(panels, caption)


def main() -> None:
    parser = servers.arguments(__doc__, peers.CEPH_GIBIBYTES + 2)
    parser.add_argument("--seaweedfs", type=servers.resolved, default="weed", help="its binary")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--chart", type=Path, help="the SVG file to draw, if all peers ran")
    args = parser.parse_args()
    rounds = []
    with shaped_link() as link:
        for number in range(args.rounds):
            print(f"Round {number + 1} of {args.rounds}", flush=True)
            rounds.append(run_round(args, link))
    print(
        f"\nMedians and ranges. Client and server share {len(os.sched_getaffinity(0))} processors."
    )
    print_results(rounds)
    print_ratios(rounds)
    if args.chart and set(args.peers) == set(PEERS):
        args.chart.write_text(draw(rounds))
        print(f"\nDrew {args.chart}.")


if __name__ == "__main__":
    main()
