"""Measures one build of Scree against another, and what a user's key and a policy cost.

Both are under load at the same time, so that the machine's drift cancels out.
"""

import json
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import servers
from figures import print_table, spread
from load import LARGE, SMALL, Generator, Workload
from servers import Server, scratch

# Few, so that both loads are done writing them at about the same time.
WORKLOADS = [SMALL, replace(LARGE, objects=32)]
GUARDED = "guarded"


def guest(server: Server, binary: Path, home: Path) -> Server:
    """A second user, whom a policy with conditions lets into another bucket."""
    command = [str(binary), "user", "create", "guest", "--json"]
    key = json.loads(subprocess.check_output(command, env=servers.environment(home)))
    everything = {
        "Action": "s3:*",
        "Resource": [f"arn:aws:s3:::{GUARDED}{it}" for it in ("", "/*")],
    }
    outside = {"NotIpAddress": {"aws:SourceIp": "127.0.0.0/8"}}
    statements = [
        {"Effect": "Allow", "Principal": {"AWS": "guest"}, **everything},
        {"Effect": "Deny", "Principal": "*", "Condition": outside, **everything},
    ]
    server.request("PUT", f"/{GUARDED}")
    server.request("PUT", f"/{GUARDED}", json.dumps({"Statement": statements}).encode(), policy="")
    return Server(server.pids, server.port, key["access_key"], key["secret_key"], GUARDED)


def compare(
    generator: Generator, pair: list[Server], workload: Workload, mix: str, rounds: int
) -> list[str]:
    """The second to the first."""
    rates, costs = [], []
    with ThreadPoolExecutor(2) as pool:
        for _ in range(rounds):
            runs = pool.map(lambda it: generator.run(it, workload, f"--mix={mix}").values(), pair)
            (first,), (second,) = runs
            rates.append(second.per_second / first.per_second)
            costs.append(second.processor_us_per_request / first.processor_us_per_request)
    return [spread(rates), spread(costs)]


def main() -> None:
    parser = servers.arguments(__doc__, 18)
    parser.add_argument("--other", type=servers.resolved, required=True, help="another build")
    parser.add_argument("--policy", action="store_true", help="load this one through a policy")
    parser.set_defaults(rounds=7)
    args = parser.parse_args()
    generator = Generator(args.scree, args.seconds, "3GiB")
    with (
        scratch(args.dir) as home,
        scratch(args.dir) as other_home,
        servers.scree(args.scree, home, "1536MiB") as server,
        servers.scree(args.other, other_home, "1536MiB") as other,
    ):
        pair = [other, guest(server, args.scree, home) if args.policy else server]
        rows = [
            [f"{mix} {workload.name}", *compare(generator, pair, workload, mix, args.rounds)]
            for workload in WORKLOADS
            for mix in ("GET", "PUT")
        ]
    print_table(["this build, to the other", "rate", "processor time per request"], rows)


if __name__ == "__main__":
    main()
