"""Runs `scree bench s3`, and watches what the server's processes use meanwhile."""

import bisect
import json
import os
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from link import LOOPBACK, Route
from servers import Server

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
SAMPLE_SECONDS = 0.1


@dataclass(frozen=True)
class Workload:
    name: str
    size: int
    connections: int
    # GETs read all that the PUTs before them wrote, and no fewer than this.
    objects: int


SMALL = Workload("4 KiB", 4 * KIB, 64, 1000)
LARGE = Workload("4 MiB", 4 * MIB, 8, 256)


@dataclass(frozen=True)
class Result:
    per_second: float
    megabytes_per_second: float
    p50_ms: float
    p99_ms: float
    processor_us_per_request: float
    processor_ns_per_byte: float
    memory_mib: float
    objects: int
    errors: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Sample:
    time: float
    processor_seconds: float
    memory: int


def sample(server: Server) -> Sample:
    ticks = pages = 0
    for pid in server.pids:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].split()
        ticks, pages = ticks + int(fields[11]) + int(fields[12]), pages + int(fields[21])
    return Sample(time.time(), ticks / os.sysconf("SC_CLK_TCK"), pages * os.sysconf("SC_PAGE_SIZE"))


@contextmanager
def sampling(server: Server) -> Iterator[list[Sample]]:
    samples, stop = [sample(server)], threading.Event()

    def watch() -> None:
        while not stop.wait(SAMPLE_SECONDS):
            samples.append(sample(server))

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield samples
    finally:
        stop.set()
        thread.join()
        samples.append(sample(server))


def processor_seconds_at(samples: list[Sample], moment: float) -> float:
    index = bisect.bisect(samples, moment, 1, len(samples) - 1, key=lambda it: it.time)
    before, after = samples[index - 1], samples[index]
    share = (moment - before.time) / (after.time - before.time)
    return before.processor_seconds + share * (after.processor_seconds - before.processor_seconds)


@dataclass(frozen=True)
class Generator:
    binary: Path
    seconds: int
    space: str = "6GiB"

    def run(
        self,
        server: Server,
        workload: Workload,
        *flags: str,
        route: Route = LOOPBACK,
        on_step: Callable[[str], None] = lambda _: None,
        tolerated: tuple[str, ...] = (),
    ) -> dict[str, Result]:
        """The results by name, as in "GET 4 KiB". Any error that is not tolerated is fatal."""
        command = [*route.prefix, str(self.binary), "bench", "s3", server.bucket, "--json", *flags]
        command += [f"--size={workload.size}", f"--connections={workload.connections}"]
        command += [f"--objects={workload.objects}", f"--space={self.space}"]
        command += [f"--duration={self.seconds}s"]
        env = server.environment(route.host) | {"PATH": os.environ["PATH"]}
        pipe, steps = subprocess.PIPE, ""
        with (
            sampling(server) as samples,
            subprocess.Popen(command, env=env, stdout=pipe, stderr=pipe, text=True) as process,
        ):
            for step in process.stderr or ():
                steps += step
                on_step(step)
            output = process.communicate()[0]
        rows = json.loads(output)["results"] if output else []
        errors = {kind for row in rows for kind in row["errors"]}
        ended_well = not process.returncode or steps.endswith("operations failed\n")
        if errors - set(tolerated) or not ended_well or not all(it["succeeded"] for it in rows):
            raise SystemExit(f"{workload.name} failed: {errors or ''}\n{steps}")
        results = {}
        for row in rows:
            began, ended = row["started"], row["started"] + row["seconds"]
            used = processor_seconds_at(samples, ended) - processor_seconds_at(samples, began)
            during = [it.memory for it in samples if began <= it.time <= ended + SAMPLE_SECONDS]
            results[f"{row['test']} {workload.name}"] = Result(
                per_second=row["per_second"],
                megabytes_per_second=row["bytes_per_second"] / 1e6,
                p50_ms=row["p50_ms"],
                p99_ms=row["p99_ms"],
                processor_us_per_request=used / row["succeeded"] * 1e6,
                processor_ns_per_byte=used / row["succeeded"] / workload.size * 1e9,
                memory_mib=max(during) / MIB,
                objects=row.get("objects", 0),
                errors=row["errors"],
            )
        return results
