"""Measures three nodes against one in the same run, and how long a failover holds writes up."""

import argparse
import itertools
import os
import signal
import statistics
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import s3
import servers
from servers import BUCKET, Server

WRITERS = 32
# A write that takes longer than this has waited for the failover.
HELD_UP_SECONDS = 0.25


@contextmanager
def scratch(parent: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="scree-bench-", dir=parent) as name:
        yield Path(name).resolve()


def failover(server: Server, victim: int, how: signal.Signals) -> float:
    """The time from the signal to the end of the last write that was held up. None may fail."""
    stop, numbers = threading.Event(), itertools.count()

    def write() -> float:
        last_late = 0.0
        while not stop.wait(0.02):
            began = time.monotonic()
            server.request("PUT", f"/{BUCKET}/{next(numbers)}", bytes(4096))
            if time.monotonic() - began > HELD_UP_SECONDS:
                last_late = time.monotonic()
        return last_late

    with ThreadPoolExecutor(WRITERS) as pool:
        writers = [pool.submit(write) for _ in range(WRITERS)]
        # Nodes that have just started are slower to give up on each other.
        time.sleep(4)
        struck = time.monotonic()
        os.kill(victim, how)
        time.sleep(8)
        stop.set()
    return max(HELD_UP_SECONDS, *(writer.result() - struck for writer in writers))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scree", type=Path, required=True, help="the scree binary")
    parser.add_argument("--seconds", type=int, default=5, help="per workload (default: 5)")
    parser.add_argument("--rounds", type=int, default=3, help="of everything (default: 3)")
    parser.add_argument("--only", choices=["rates", "failover"])
    parser.add_argument("--dir", default="/var/tmp", help="needs 18 GiB (default: /var/tmp)")
    args = parser.parse_args()
    binary = args.scree.resolve()

    ratios: dict[str, list[float]] = {}
    for _ in range(args.rounds if args.only != "failover" else 0):
        results = []
        for nodes in (1, 3):
            with scratch(args.dir) as home:
                starting = servers.scree(binary, home, s3.DRIVE_SIZE, nodes)
                results.append(
                    s3.run(f"{nodes} x {6 // nodes} drives", starting, home, args.seconds)
                )
        for label, alone in results[0].items():
            ratios.setdefault(label, []).append(results[1][label].rate / alone.rate)
    for label, each in ratios.items():
        print(f"three nodes / one, {label}: median {statistics.median(each):.2f}", end=" ")
        print(f"({min(each):.2f} to {max(each):.2f})")

    for how in (signal.SIGKILL, signal.SIGSTOP) if args.only != "rates" else ():
        for _ in range(args.rounds):
            with scratch(args.dir) as home, servers.scree(binary, home, "512MiB", 3) as server:
                seconds = failover(server, int((home / "data/node2/pid").read_text()), how)
            print(f"after {how.name}, writes have resumed within {seconds:.2f} s", flush=True)


if __name__ == "__main__":
    main()
