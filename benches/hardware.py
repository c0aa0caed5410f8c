"""What the link and the disk allow, by iperf3 and fio."""

import json
import os
import subprocess
from collections.abc import Iterable
from pathlib import Path

from link import Route
from servers import HOST, free_ports, running

IPERF = {
    "iperf3 to the server": ["--parallel=8"],
    "iperf3 from the server": ["--parallel=8", "--reverse"],
    "iperf3 from the server, one stream": ["--reverse"],
}
FIO = {
    "fio, flushed writes": ["--rw=write", "--bs=4M", "--iodepth=2", "--fdatasync=2"],
    "fio, reads": ["--rw=read", "--bs=1M", "--iodepth=4"],
    "fio, random 4 KiB reads": ["--rw=randread", "--bs=4k", "--iodepth=16"],
}


def network(route: Route, home: Path, seconds: int) -> dict[str, float]:
    """In MB/s, as the receiver counts them."""
    port, rates = free_ports(1)[0], {}

    def probe() -> None:
        command = ["iperf3", f"--client={HOST}", f"--port={port}", "--bytes=1"]
        if subprocess.run(command, capture_output=True).returncode:
            raise OSError("not listening yet")

    with running(["iperf3", "--server", f"--port={port}"], home, probe):
        for name, flags in IPERF.items():
            command = [*route.prefix, "iperf3", f"--client={route.host}", f"--port={port}", *flags]
            report = json.loads(subprocess.check_output([*command, f"--time={seconds}", "--json"]))
            rates[name] = report["end"]["sum_received"]["bits_per_second"] / 8e6
    return rates


def disk(home: Path, seconds: int, names: Iterable[str] = FIO) -> dict[str, float]:
    """In MB/s, on six files side by side, with direct I/O."""
    common = ["fio", "--name=drive", f"--directory={home}", "--numjobs=6", "--size=512M"]
    common += ["--ioengine=io_uring", "--direct=1", "--group_reporting", "--output-format=json"]
    # On huge pages, as Scree's buffers are.
    env = os.environ | {"GLIBC_TUNABLES": "glibc.malloc.hugetlb=1"}
    # Once through, untimed: a file system is slower on space that has only been allocated.
    subprocess.run(
        [*common, "--rw=write", "--bs=4M", "--end_fsync=1"], capture_output=True, check=True
    )
    rates = {}
    for name in names:
        command = [*common, *FIO[name], "--time_based", f"--runtime={seconds}"]
        (job,) = json.loads(subprocess.check_output(command, env=env))["jobs"]
        rates[name] = (job["read"]["bw_bytes"] + job["write"]["bw_bytes"]) / 1e6
    return rates


def flushed_write_us(home: Path, seconds: int, files: int, fresh: bool) -> float:
    """The mean time for a 4 KiB write and its flush, on several files side by side.

    `fresh` files have only been allocated, so the file system has more to flush.
    """
    common = ["fio", "--name=log", f"--directory={home}", f"--numjobs={files}", "--size=512M"]
    common += ["--direct=1", "--rw=write", "--group_reporting", "--output-format=json"]
    if not fresh:
        subprocess.run([*common, "--bs=4M", "--end_fsync=1"], capture_output=True, check=True)
    command = [*common, "--bs=4k", "--fdatasync=1", "--unlink=1", f"--runtime={seconds}"]
    (job,) = json.loads(subprocess.check_output(command))["jobs"]
    return 1e6 * files / float(job["write"]["iops"])
