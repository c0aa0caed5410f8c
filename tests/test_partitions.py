"""Three hosts in network namespaces, each with a node and a member of etcd."""

import os
import random
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from clusters import Etcd, states, wait_until_settled
from harness import wait_for
from histories import KEYS, History, violation_in
from namespaces import network
from workload import BUCKET, assert_holds_exactly, error_of, fill, put_objects

# Each round has every fault once. `make soak` asks for more.
ROUNDS = int(os.environ.get("SCREE_ROUNDS", "1"))
SEED = int(os.environ.get("SCREE_SEED", "0"))


@pytest.fixture
def hosts(cluster):
    with network(3) as hosts:
        peers = {f"etcd{i}": f"http://{host.address}:2380" for i, host in enumerate(hosts)}
        cluster.start_etcd(
            [
                Etcd(cluster.home, name, f"http://{host.address}:2379", peers, prefix=host.prefix)
                for name, host in zip(peers, hosts, strict=True)
            ]
        )
        for host in hosts:
            make = cluster.blank_node if cluster.nodes else cluster.single_machine
            cluster.join(make(2, host=host.address, port=9000), prefix=host.prefix)
        cluster.wait_for_drives(6)
        cluster.nodes[0].run("pool", "set", "default", "--coding", "4+2")
        wait_until_settled(cluster.nodes)
        yield hosts


def isolate(host, hosts):
    others = [other for other in hosts if other is not host]
    host.ignore(*others)
    for other in others:
        other.ignore(host)


def test_a_node_that_is_cut_off_answers_503(cluster, hosts):
    first, second, third = cluster.nodes
    objects = fill(first)
    isolate(hosts[2], hosts)
    wait_for(lambda: not states(first)["node2"], "a failover")
    objects |= put_objects(second.client_without_retries(), "second")
    s3 = third.client_without_retries()
    reads = [(s3.get_object, {"Key": key}) for key in objects]
    reads += [(s3.list_objects_v2, {}), (s3.put_object, {"Key": "new"})]
    with ThreadPoolExecutor(len(reads)) as pool:
        answers = set(pool.map(lambda read: error_of(read[0], **read[1]), reads))
    assert answers == {(503, "ServiceUnavailable")} and not third.is_ready()
    for host in hosts:
        host.ignore()
    wait_until_settled(cluster.nodes)
    assert_holds_exactly(third, objects)


def strike(fault, at, cluster, hosts):
    node, host, neighbour = cluster.nodes[at], hosts[at], hosts[at - 1]
    if fault == "kill":
        node.kill()
    elif fault == "kill all":
        for part in cluster.nodes + cluster.etcd:
            part.kill()
    elif fault == "pause":
        node.process.send_signal(signal.SIGSTOP)
    elif fault == "isolate":
        isolate(host, hosts)
    elif fault == "one way":
        host.ignore(neighbour)
    else:
        assert fault == "lose the host"
        node.kill()
        cluster.etcd[at].kill()


def mend(cluster, hosts):
    for host, node, etcd in zip(hosts, cluster.nodes, cluster.etcd, strict=True):
        host.ignore()
        if etcd.process.poll() is not None:
            etcd.start()
        if node.running():
            node.process.send_signal(signal.SIGCONT)
        else:
            assert node.process.returncode == -signal.SIGKILL, node.log()
            node.serve(ready=False, prefix=host.prefix)


def test_histories_are_linearizable_under_kills_pauses_and_partitions(cluster, hosts):
    nodes, choose = cluster.nodes, random.Random(SEED)
    objects, history, stop = fill(nodes[0]), History(), threading.Event()
    impatient = {"retries": {"total_max_attempts": 1}, "connect_timeout": 1, "read_timeout": 12}
    faults = ["kill", "pause", "isolate", "one way", "lose the host", "kill all"] * ROUNDS
    choose.shuffle(faults)
    with ThreadPoolExecutor(3 * len(nodes)) as pool:
        clients = [node.client(**impatient) for node in nodes * 3]
        workers = [pool.submit(history.work, s3, seed, stop) for seed, s3 in enumerate(clients)]
        try:
            for fault in faults:
                strike(fault, choose.randrange(len(nodes)), cluster, hosts)
                time.sleep(0.5 if fault == "kill all" else choose.uniform(3, 6))
                mend(cluster, hosts)
                # The next fault comes once requests succeed, and often before the repairs end.
                goal = len(history.operations) + 400
                wait_for(lambda g=goal: len(history.operations) > g, f"requests after {fault}")
        finally:
            stop.set()
    for worker in workers:
        worker.result()

    wait_until_settled(nodes)
    for s3 in clients[: len(nodes)]:
        for key in KEYS:
            history.read(s3, key)
    unknown = sum(operation["ended"] is None for operation in history.operations)
    print(f"{len(history.operations)} operations, {unknown} of unknown outcome")
    assert not violation_in(history.operations)

    # The same check must fail with one read of a value that was never written.
    first = next(it for it in history.operations if "read" in it["action"])
    early = [it for it in history.operations if it["began"] <= first["ended"]]
    assert "no order was found" in violation_in([*early, first | {"action": {"read": 0}}])

    for key in KEYS:
        clients[0].delete_object(Bucket=BUCKET, Key=key)
    assert_holds_exactly(nodes[1], objects)
