"""Two network namespaces, joined by a veth pair that is shaped to 10 Gbit/s. It needs root."""

import ctypes
import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

CLONE_NEWNET = 0x40000000
SERVER, CLIENT = "10.78.0.1", "10.78.0.2"
SHAPE = "tbf rate 10gbit burst 2mb latency 5ms"


@dataclass(frozen=True)
class Route:
    """How a client reaches the servers."""

    name: str
    host: str
    prefix: tuple[str, ...] = ()


LOOPBACK = Route("loopback", "127.0.0.1")


def isolate() -> None:
    """Moves this process, and all that it starts, to a namespace that has only loopback."""
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET):
        reason = os.strerror(ctypes.get_errno())
        raise SystemExit(f"cannot make a network namespace ({reason}): run this as root")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)


@contextmanager
def shaped_link() -> Iterator[Route]:
    """Moves this process, and all that it starts, to the servers' side for good.

    Neither namespace has a name or a way out, so nothing is left behind and nothing gets out.
    """
    isolate()
    command = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as keeper:
        if not keeper.stdout or not keeper.stdout.readline():
            raise SystemExit("cannot make the client's network namespace")
        route = Route("link", SERVER, ("nsenter", f"--target={keeper.pid}", "--net"))
        pair = f"eth0 mtu 9000 type veth peer name eth0 mtu 9000 netns {keeper.pid}"
        subprocess.run(f"ip link add {pair}".split(), check=True)
        for prefix, address in [((), SERVER), (route.prefix, CLIENT)]:
            for line in [
                f"ip address add {address}/24 dev eth0",
                "ip link set eth0 up",
                "ip link set lo up",
                f"tc qdisc add dev eth0 root {SHAPE}",
            ]:
                subprocess.run([*prefix, *line.split()], check=True)
        yield route
