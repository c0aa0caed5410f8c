"""Measures three nodes against one in the same run, and how long a failover holds writes up."""

import itertools
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import servers
from figures import print_table, spread
from load import LARGE, SMALL, Generator
from servers import Server, scratch

WRITERS = 32
# A write that takes longer than this has waited for the failover.
HELD_UP_SECONDS = 0.25


def failover(server: Server, victim: int, how: signal.Signals) -> float:
    """The time from the signal to the end of the last write that was held up. None may fail."""
    stop, numbers = threading.Event(), itertools.count()

    def write() -> float:
        last_late = 0.0
        while not stop.wait(0.02):
            began = time.monotonic()
            server.request("PUT", f"/{server.bucket}/{next(numbers)}", bytes(4096))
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
    parser = servers.arguments(__doc__, 15)
    parser.add_argument("--only", choices=["rates", "failover"])
    args = parser.parse_args()
    binary, generator = args.scree, Generator(args.scree, args.seconds)

    ratios: dict[str, list[float]] = {}
    for _ in range(args.rounds if args.only != "failover" else 0):
        results = []
        for nodes in (1, 3):
            with scratch(args.dir) as home, servers.scree(binary, home, "2560MiB", nodes) as server:
                results.append(generator.run(server, SMALL) | generator.run(server, LARGE))
        for label, alone in results[0].items():
            ratios.setdefault(label, []).append(results[1][label].per_second / alone.per_second)
    if ratios:
        print_table(["workload", "three nodes to one"], ([it, spread(ratios[it])] for it in ratios))

    for how in (signal.SIGKILL, signal.SIGSTOP) if args.only != "rates" else ():
        for _ in range(args.rounds):
            with scratch(args.dir) as home, servers.scree(binary, home, "512MiB", 3) as server:
                seconds = failover(server, int((home / "data/node2/pid").read_text()), how)
            print(f"after {how.name}, writes have resumed within {seconds:.2f} s", flush=True)


if __name__ == "__main__":
    main()
