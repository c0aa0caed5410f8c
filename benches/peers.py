"""The servers that Scree is compared with, each flushing every write.

They listen on every address and have well-known keys: start them only in a network namespace.
"""

import json
import subprocess
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from servers import HOST, START_SECONDS, Server, fetch, free_ports, running

CEPH_GIBIBYTES = 18


@contextmanager
def seaweedfs(binary: Path, home: Path) -> Iterator[Server]:
    """In one process, with telemetry off."""
    ports = free_ports(8)
    server = Server((), ports[0])
    credentials = [{"accessKey": server.access_key, "secretKey": server.secret_key}]
    identity = {"name": "bench", "credentials": credentials, "actions": ["Admin"]}
    (home / "identities.json").write_text(json.dumps({"identities": [identity]}))
    flags: dict[str, object] = {
        "dir": home,
        "ip": HOST,
        "ip.bind": "0.0.0.0",
        "master.telemetry": "false",
        "master.volumeSizeLimitMB": 2000,
        "volume.max": 40,
        "s3": "true",
        "s3.config": "identities.json",
        "s3.port.iceberg": 0,
        "s3.port.lance": 0,
    }
    for index, service in enumerate(["s3", "master", "volume", "filer"]):
        flags[f"{service}.port"] = ports[index]
        flags[f"{service}.port.grpc"] = ports[4 + index]
    command = [str(binary), "server", *(f"-{name}={value}" for name, value in flags.items())]
    with running(command, home, lambda: fetch(f"http://{HOST}:{server.port}/healthz")) as pid:
        server.make_bucket()
        configured = subprocess.run(
            [binary, "shell", f"-master={HOST}:{ports[1]}.{ports[5]}"],
            input=f"fs.configure -fsync=true -locationPrefix=/buckets/{server.bucket}/ -apply\n",
            cwd=home,
            capture_output=True,
            text=True,
            timeout=START_SECONDS,
        )
        if '"fsync":true' not in "".join(configured.stdout.split()):
            raise RuntimeError(f"cannot turn fsync on:\n{configured.stdout}{configured.stderr}")
        yield replace(server, pids=(pid,))


def ceph_settings(home: Path, drives: int, ports: range) -> dict[str, object]:
    """Beyond paths and sizes, only what spares Ceph work: no cephx, logs, Nagle or autoscaler."""
    settings: dict[str, object] = {f"auth_{it}_required": "none" for it in ("cluster", "service")}
    for name in ("pid_file", "admin_socket", "log_file", "mon_cluster_log_file"):
        settings[name] = '""'
    return settings | {
        "auth_client_required": "none",
        "fsid": uuid.uuid4(),
        "mon_host": f"[v2:{HOST}:{ports[1]}]",
        "public_addr": HOST,
        "cluster_addr": HOST,
        "ms_mon_client_mode": "crc",
        "run_dir": home,
        "crash_dir": home,
        "mon_data": home / "monitor",
        "mon_data_avail_crit": 0,
        "osd_data": home / "osd$id",
        "rgw_data": home,
        "bluestore_block_size": f"{CEPH_GIBIBYTES // drives}G",
        "bluestore_block_preallocate_file": "true",
        "osd_crush_chooseleaf_type": 0,
        "osd_pool_default_size": min(drives, 3),
        "osd_pool_default_pg_num": 8,
        "osd_pool_default_pg_autoscale_mode": "off",
        "rgw_frontends": f"beast endpoint=0.0.0.0:{ports[0]} tcp_nodelay=1",
        "debug_ms": 0,
        "debug_rgw": 0,
    }


class Ceph:
    """A monitor, and BlueStore on files. They run until `stack` closes."""

    def __init__(self, stack: ExitStack, home: Path, drives: int) -> None:
        self.home, self.ports, self.config = home, free_ports(2), home / "ceph.conf"
        settings = ceph_settings(home, drives, self.ports)
        lines = "".join(f"{key} = {it}\n" for key, it in settings.items())
        self.config.write_text(f"[global]\n{lines}")

        def start(program: str, name: str) -> int:
            command = [program, f"--conf={self.config}", "-f", f"--id={name}"]
            return stack.enter_context(running(command, home))

        monitor = f"--fsid {settings['fsid']} --addv a {settings['mon_host']}"
        self.call(f"monmaptool --create {monitor} map")
        self.call("ceph-mon --id=a --mkfs --monmap=map")
        self.pids = [start("ceph-mon", "a")]
        for _ in range(drives):
            number = self.call(f"ceph osd new {(drive := uuid.uuid4())}")
            (home / f"osd{number}").mkdir()
            self.call(f"ceph-osd --id={number} --mkfs --osd-uuid={drive}")
            self.pids.append(start("ceph-osd", number))

    def call(self, line: str) -> str:
        program, *words = line.split()
        command = [program, f"--conf={self.config}", *words]
        done = subprocess.run(command, cwd=self.home, capture_output=True, text=True, timeout=300)
        if done.returncode:
            raise RuntimeError(f"{line} failed:\n{done.stderr[-4000:]}")
        return done.stdout.strip()


@contextmanager
def ceph(home: Path, drives: int) -> Iterator[Server]:
    """With a gateway: one copy on one drive, or 4+2 on six."""
    with ExitStack() as stack:
        cluster = Ceph(stack, home, drives)
        server, call = Server((), cluster.ports[0]), cluster.call
        if drives > 1:
            call(
                "ceph osd erasure-code-profile set wide plugin=isa k=4 m=2 crush-failure-domain=osd"
            )
            call("ceph osd pool create default.rgw.buckets.data 32 32 erasure wide")
        key = f"--access-key={server.access_key} --secret={server.secret_key}"
        call(f"radosgw-admin user create --uid=bench --display-name=bench {key}")
        gateway = ["radosgw", f"--conf={cluster.config}", "-f", "--name=client.gateway"]
        pid = stack.enter_context(running(gateway, home, server.make_bucket))
        yield replace(server, pids=(*cluster.pids, pid))
