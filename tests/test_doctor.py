"""`scree doctor`"""

import errno
import json
import sys

from clusters import states
from harness import MIB, ROOT, scree, wait_for, with_memlock

CHECKS = "kernel io_uring huge_pages clock configuration memlock drives write_cache numa"
CHECKS += " nic_queues mtu node peers etcd"


def examine(node, **options):
    """The findings by check; of several, the last that is not `ok`."""
    done = scree("doctor", "--config", node.config_path, "--json", **options)
    findings = json.loads(done.stdout)
    assert done.returncode == any(it["level"] == "fail" for it in findings)
    assert all((it["level"] == "ok") == (it["cure"] is None) for it in findings)
    return {it["check"]: it for it in sorted(findings, key=lambda it: it["level"] != "ok")}


def test_a_single_machine_is_examined_running_or_not(start_node):
    node = start_node()
    node.wait_for_health("ok")
    found = examine(node)
    assert set(found) == set(CHECKS.split())
    assert {found[check]["level"] for check in ["kernel", "io_uring", "drives", "node"]} == {"ok"}

    node.stop()
    node.drive(3).unlink()
    found = examine(node, prefix=with_memlock(8 * MIB))
    assert found["drives"]["level"] == "fail" and "drive3" in found["drives"]["finding"]
    assert "ulimit -l" in found["memlock"]["cure"]
    assert "scree serve --config" in found["node"]["cure"]

    forbidden = [sys.executable, ROOT / "tests/without_io_uring.py", str(errno.EPERM)]
    found = examine(node, prefix=forbidden)
    assert found["io_uring"]["level"] == "fail" and "seccomp" in found["io_uring"]["cure"]

    node.configure(regoin="a")
    assert "did you mean `region`" in examine(node)["configuration"]["finding"]
    assert "Cure: " in scree("doctor", "--config", node.config_path).stdout


def test_a_dead_peer_and_a_dead_etcd_are_named(dev_cluster):
    first, second, _ = dev_cluster.nodes
    found = examine(first)
    assert found["peers"]["level"] == "ok"
    assert "three members" in found["etcd"]["cure"]
    offsets = [node["clock_ahead_ms"] for node in first.status()["nodes"][1:]]
    assert all(abs(offset) < 2000 for offset in offsets)

    dev_cluster.kill(dev_cluster.pid(second))
    wait_for(lambda: not states(first)[second.name], "the node to count as down")
    dev_cluster.kill(dev_cluster.etcd_pid())
    found = examine(first)
    assert found["peers"]["level"] == "fail" and second.name in found["peers"]["finding"]
    assert found["etcd"]["level"] == "fail"
