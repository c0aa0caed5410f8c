"""Measures a node at rest, under ten times the load that it can serve, and with polling."""

import argparse
import resource
import socket
import time
from contextlib import ExitStack
from dataclasses import replace
from itertools import product

import servers
from figures import median, print_table, spread
from load import LARGE, MIB, SMALL, Generator, Result, Workload, sample
from servers import HOST, Server, scratch

DRIVE_SIZE = "2560MiB"
IDLE_CONNECTIONS = 10_000
REST_SECONDS = 20
OVERLOAD = 10
# Times the usual connections. With the last, large objects exceed the memory budget.
CROWDS = (OVERLOAD, 64)


def processor_percent(server: Server) -> float:
    before = sample(server)
    time.sleep(REST_SECONDS)
    after = sample(server)
    return 100 * (after.processor_seconds - before.processor_seconds) / (after.time - before.time)


def idle(args: argparse.Namespace) -> None:
    """Each connection has had a request answered."""
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (limit, limit))
    with ExitStack() as stack:
        home = stack.enter_context(scratch(args.dir))
        server = stack.enter_context(servers.scree(args.scree, home, DRIVE_SIZE))
        Generator(args.scree, 1).run(server, LARGE)
        alone, before, connections = processor_percent(server), sample(server).memory, []
        for _ in range(IDLE_CONNECTIONS):
            connections.append(stack.enter_context(socket.create_connection((HOST, server.port))))
            # It fills the connection's buffer, and is refused for want of a signature.
            connections[-1].sendall(b"HEAD / HTTP/1.1\r\nHost: a\r\nx: %b\r\n\r\n" % (b"x" * 6000))
            connections[-1].recv(4096)
        crowded, grown = processor_percent(server), sample(server).memory - before
        for connection in connections:
            connection.sendall(b"HEAD / HTTP/1.1\r\nHost: a\r\n\r\n")
            if not connection.recv(4096):
                raise SystemExit("the node has closed a connection that should have been idle")
    rows = [
        ["processor time", f"{alone:.2f}% of a core"],
        [f"the same with {IDLE_CONNECTIONS:,} connections", f"{crowded:.2f}% of a core"],
        ["their memory", f"{grown / MIB:.0f} MiB"],
    ]
    print_table(["an idle node", "result"], rows)


def overload(args: argparse.Namespace) -> None:
    """The peak is the best that fewer connections reach in the same round."""
    generator = Generator(args.scree, args.seconds, "3GiB")
    seen: dict[tuple[str, int], list[tuple[float, Result]]] = {}
    with scratch(args.dir) as home, servers.scree(args.scree, home, DRIVE_SIZE) as server:

        def run(workload: Workload, factor: int, *flags: str) -> Result:
            crowded = replace(workload, connections=factor * workload.connections)
            (result,) = generator.run(server, crowded, *flags, tolerated=("503 SlowDown",)).values()
            return result

        for _, workload, mix in product(range(args.rounds), (SMALL, LARGE), ("PUT", "GET")):
            peak = max(run(workload, factor, f"--mix={mix}").per_second for factor in (1, 3))
            for factor in CROWDS:
                flags = [f"--mix={mix}", f"--rate={OVERLOAD * peak}", "--warm-up=1s"]
                result = run(workload, factor, *flags)
                key = (f"{mix} {workload.name}", factor * workload.connections)
                seen.setdefault(key, []).append((result.per_second / peak, result))
    rows = (
        [
            name,
            f"{connections:,}",
            spread(kept for kept, _ in each),
            ", ".join(f"{it.memory_mib:.0f}" for _, it in each),
            str(sum(count for _, it in each for count in it.errors.values())),
        ]
        for (name, connections), each in seen.items()
    )
    print_table(["overload", "connections", "rate, to the peak", "MiB by round", "503s"], rows)


def polling(args: argparse.Namespace) -> None:
    """One core serves, so that the machine has another to spare."""
    generator, lone = Generator(args.scree, args.seconds), replace(SMALL, connections=1)
    seen: dict[tuple[str, str], list[Result]] = {}
    for _ in range(args.rounds):
        for kinds in ("", "submissions", "network"):
            settings = f"cpus: 0\npolling: [{kinds}]"
            with (
                scratch(args.dir) as home,
                servers.scree(args.scree, home, "512MiB", settings=settings) as server,
            ):
                for workload in (lone, SMALL):
                    (result,) = generator.run(server, workload, "--mix=get").values()
                    seen.setdefault((str(workload.connections), kinds or "none"), []).append(result)
    rows = (
        [
            *key,
            spread(it.per_second for it in each),
            median(it.p50_ms * 1000 for it in each),
            median(it.processor_us_per_request for it in each),
        ]
        for key, each in sorted(seen.items())
    )
    print_table(["connections", "polling", "GETs of 4 KiB a second", "p50, µs", "µs/request"], rows)


def main() -> None:
    parts = {"idle": idle, "overload": overload, "polling": polling}
    parser = servers.arguments(__doc__, 15)
    parser.add_argument("--only", choices=parts)
    args = parser.parse_args()
    for name in [args.only] if args.only else parts:
        parts[name](args)


if __name__ == "__main__":
    main()
