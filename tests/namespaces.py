"""A private network: a namespace for each host, joined by a bridge in one more. It needs root."""

import ctypes
import os
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

CLONE_NEWNET = 0x40000000
os.environ["PATH"] += ":/usr/sbin:/sbin"


def ip(*args):
    subprocess.run(["ip", *args], check=True)


class Host:
    def __init__(self, namespace, address):
        self.address = address
        self.prefix = ["ip", "netns", "exec", namespace]

    def ignore(self, *others):
        """Drops all that comes from these hosts, and nothing else."""
        rules = "".join(f"ip saddr {other.address} drop\n" for other in others)
        chain = f"chain in {{\ntype filter hook input priority 0\n{rules}}}"
        script = f"flush ruleset\ntable ip faults {{\n{chain}\n}}\n"
        subprocess.run([*self.prefix, "nft", "-f", "-"], input=script, text=True, check=True)


BRIDGE = Host("", "10.77.0.254")


def enter(namespace):
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "setns")


@contextmanager
def network(count):
    """Yields the hosts. Meanwhile this thread, and all that it starts, are on their bridge."""
    hub, *names = (f"scree-{os.getpid()}-{index}" for index in range(count + 1))
    with ExitStack() as stack:
        for name in (hub, *names):
            ip("netns", "add", name)
            stack.callback(ip, "netns", "delete", name)
            ip("-n", name, "link", "set", "lo", "up")
        ip("-n", hub, "link", "add", "name", "br0", "up", "type", "bridge")
        ip("-n", hub, "address", "add", f"{BRIDGE.address}/24", "dev", "br0")
        hosts = [Host(name, f"10.77.0.{index + 1}") for index, name in enumerate(names)]
        for index, (name, host) in enumerate(zip(names, hosts, strict=True)):
            pair = ["type", "veth", "peer", "name", "eth0", "netns", name]
            ip("-n", hub, "link", "add", f"port{index}", "up", "master", "br0", *pair)
            ip("-n", name, "address", "add", f"{host.address}/24", "dev", "eth0")
            ip("-n", name, "link", "set", "eth0", "up")
        stack.callback(enter, stack.enter_context(Path("/proc/thread-self/ns/net").open()))
        enter(stack.enter_context(Path("/run/netns", hub).open()))
        yield hosts
