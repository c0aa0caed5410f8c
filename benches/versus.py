"""Measures one build of Scree against another, and what a user's key and a policy cost.

Both are under load at the same time, so that the machine's drift cancels out.
"""

import argparse
import json
import os
import statistics
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import s3
import servers
from cluster import scratch
from servers import BUCKET, Server
from sigv4 import Signer

OBJECTS = {"4 KiB": 4000, "4 MiB": 64}
SECONDS = 2
GUARDED = "guarded"


def guest(server: Server, binary: Path, home: Path) -> Server:
    """A second user, whom a policy with conditions lets into another bucket."""
    command = [str(binary), "user", "create", "guest", "--json"]
    key = json.loads(subprocess.check_output(command, env=servers.environment(home)))
    everything = {"Action": "s3:*Object", "Resource": f"arn:aws:s3:::{GUARDED}/*"}
    outside = {"NotIpAddress": {"aws:SourceIp": "127.0.0.0/8"}}
    statements = [
        {"Effect": "Allow", "Principal": {"AWS": "guest"}, **everything},
        {"Effect": "Deny", "Principal": "*", "Condition": outside, **everything},
    ]
    server.request("PUT", f"/{GUARDED}")
    server.request("PUT", f"/{GUARDED}", json.dumps({"Statement": statements}).encode(), policy="")
    return replace(server, signer=Signer(server.signer.host, key["access_key"], key["secret_key"]))


@dataclass(frozen=True)
class Contender:
    server: Server
    bucket: str
    home: Path

    def paths(self, workload: s3.Workload) -> list[str]:
        return [f"/{self.bucket}/{workload.size}/{n}" for n in range(OBJECTS[workload.name])]

    def fill(self, workload: s3.Workload) -> None:
        body = os.urandom(workload.size)
        (self.home / "body").write_bytes(body)
        for path in self.paths(workload):
            self.server.request("PUT", path, body)

    def run(self, workload: s3.Workload, method: str) -> tuple[float, float]:
        """The rate, and the server's processor time for each request."""
        before = self.server.processor_ticks()
        result = s3.run_wrk(self.server, workload, method, self.paths(workload), self.home, SECONDS)
        return result.rate, (self.server.processor_ticks() - before) / result.requests


def compare(pair: list[Contender], workload: s3.Workload, method: str, rounds: int) -> str:
    """The second to the first."""
    rates, costs = [], []
    with ThreadPoolExecutor(2) as pool:
        for _ in range(rounds):
            first, second = pool.map(lambda contender: contender.run(workload, method), pair)
            rates.append(second[0] / first[0])
            costs.append(second[1] / first[1])
    spreads = [
        "{1:.2f} (quartiles {0:.2f} and {2:.2f})".format(*statistics.quantiles(ratios))
        for ratios in (rates, costs)
    ]
    return f"rate {spreads[0]}, processor time per request {spreads[1]}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scree", type=Path, required=True, help="the scree binary")
    parser.add_argument("--other", type=Path, required=True, help="the one to compare it with")
    parser.add_argument("--rounds", type=int, default=11, help="per workload (default: 11)")
    parser.add_argument("--dir", default="/var/tmp", help="needs 12 GiB (default: /var/tmp)")
    args = parser.parse_args()
    binary = args.scree.resolve()
    with (
        scratch(args.dir) as home,
        scratch(args.dir) as other_home,
        servers.scree(binary, home, "1GiB") as server,
        servers.scree(args.other.resolve(), other_home, "1GiB") as other,
    ):
        base, this = Contender(other, BUCKET, other_home), Contender(server, BUCKET, home)
        guarded = Contender(guest(server, binary, home), GUARDED, home)
        for workload in s3.WORKLOADS:
            for contender in (base, this, guarded):
                contender.fill(workload)
            for method in ("GET", "PUT"):
                for name, contender in (("owner", this), ("by policy", guarded)):
                    summary = compare([base, contender], workload, method, args.rounds)
                    print(f"{method} {workload.name}, {name}: {summary}", flush=True)


if __name__ == "__main__":
    main()
