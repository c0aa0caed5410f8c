"""Clusters of real processes, on real etcd."""

import os
import signal
import subprocess
from pathlib import Path

from harness import MIB, Node, free_port, scree, wait_for


def has_ended(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].startswith("Z")
    except (FileNotFoundError, ProcessLookupError):
        return True


def wait_until_settled(nodes):
    def settled():
        statuses = (node.status() for node in nodes)
        return all(status["health"] == "ok" and not status["work"] for status in statuses)

    wait_for(settled, "the cluster to settle", 120)


def states(node):
    """Whether each node is up, as this one sees it."""
    return {other["name"]: other["up"] for other in node.status()["nodes"]}


def must(*args, **options):
    done = scree(*args, **options)
    assert done.returncode == 0, done.stderr


class Etcd:
    """One member. `members` has every member's peer URL by name, this one's included."""

    def __init__(self, home, name, url, members, flags=(), prefix=()):
        self.url, self.dir = url, home / f"{name}.etcd"
        self.log_path = home / f"{name}.etcd.log"
        self.process = None
        everyone = ",".join(f"{other}={peer}" for other, peer in members.items())
        self.identity = [f"--name={name}", f"--data-dir={self.dir}"]
        self.identity += [f"--initial-advertise-peer-urls={members[name]}"]
        self.identity += [f"--initial-cluster={everyone}"]
        self.command = [*prefix, "etcd", *self.identity, f"--listen-peer-urls={members[name]}"]
        self.command += [f"--listen-client-urls={url}", f"--advertise-client-urls={url}"]
        self.command += ["--heartbeat-interval=50", "--election-timeout=500", *flags]

    @classmethod
    def on_loopback(cls, home, count=1, scheme="http", flags=()):
        port = free_port()
        members = {f"etcd{i}": f"http://127.0.0.1:{port + 5 + i}" for i in range(count)}
        urls = [f"{scheme}://127.0.0.1:{port + i}" for i in range(count)]
        return [cls(home, *own, members, flags) for own in zip(members, urls, strict=True)]

    def start(self):
        with self.log_path.open("ab") as log:
            self._log_start = log.tell()
            self.process = subprocess.Popen(self.command, stdout=log, stderr=log)

    def wait_until_ready(self):
        def ready():
            log = self.log_path.read_bytes()[self._log_start :]
            assert self.process.poll() is None, log.decode()
            return b"ready to serve client requests" in log

        wait_for(ready, "etcd")

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def control(self, *args):
        command = ["etcdctl", f"--endpoints={self.url}", *map(str, args)]
        return subprocess.check_output(command, text=True, timeout=30)


class Cluster:
    """Nodes that are set up as an operator would: `scree init`, and `scree node join`."""

    def __init__(self, home):
        self.home, self.nodes, self.etcd = home, [], []

    def start_etcd(self, members):
        self.etcd = members
        for step in (Etcd.start, Etcd.wait_until_ready):
            for member in members:
                step(member)

    def blank_node(self, drives, **address):
        node = Node(self.home, f"node{len(self.nodes)}", **address)
        self.nodes.append(node)
        node.config_path.parent.mkdir(parents=True)
        node.drives = [node.drive(index) for index in range(drives)]
        for path in node.drives:
            with path.open("wb") as file:
                os.posix_fallocate(file.fileno(), 0, 192 * MIB)
        return node

    def single_machine(self, drives, **address):
        node = self.blank_node(drives, **address)
        must("init", *node.drives, "--config", node.config_path, "--yes")
        listen = {"s3_listen": node.endpoint, "admin_listen": node.admin_url}
        node.configure(**{key: url.removeprefix("http://") for key, url in listen.items()})
        return node

    def join_command(self, node):
        command = ["node", "join", "--config", node.config_path, "--address", node.host]
        command += ["--name", node.name]
        if node is self.nodes[0]:
            return [*command, "--etcd", ",".join(member.url for member in self.etcd)]
        command += ["--like", self.nodes[0].config_path, "--port", node.port]
        return [*command, "--yes", *node.drives]

    def join(self, node, *flags, prefix=()):
        must(*self.join_command(node), *flags, prefix=prefix)
        node.serve(prefix=prefix)

    def grow_to_three(self, *flags):
        for _ in range(2):
            self.join(self.blank_node(2), *flags)
        self.wait_for_drives(len(self.nodes[0].drives) + 4)

    def wait_for_drives(self, count):
        wait_for(lambda: self.nodes[0].status()["pools"][0]["drives"] == count, f"{count} drives")
        wait_until_settled([node for node in self.nodes if node.running()])

    def close(self):
        for part in self.nodes + self.etcd:
            part.kill()
        for node in self.nodes:
            if node.log_path.exists():
                print(f"--- {node.name}\n{node.log_path.read_text(errors='replace')[-20000:]}")


class DevCluster(Cluster):
    """`scree dev --nodes 3 --drives 2`."""

    def __init__(self, home):
        super().__init__(home)
        self.dev = Node(home, "dev", free_port(30))
        self.nodes = [Node(home, f"node{i}", self.dev.port + 10 * i) for i in range(3)]

    def start(self):
        self.dev.dev("--nodes", 3, "--drives", 2, "--drive-size", "192MiB")
        for node in self.nodes:
            wait_for(lambda node=node: node.is_ready(), node.name)
        wait_until_settled(self.nodes)

    def pid(self, node):
        return int(node.pid_path.read_text())

    def etcd_pid(self):
        return int((self.dev.dir / "etcd.pid").read_text())

    def kill(self, pid):
        os.kill(pid, signal.SIGKILL)
        wait_for(lambda: has_ended(pid), f"process {pid} to end")

    def close(self):
        self.nodes.append(self.dev)
        super().close()
