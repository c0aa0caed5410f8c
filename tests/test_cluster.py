"""Three nodes under `scree dev`, and what the loss of one does."""

import json
import os
import shutil
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

from botocore.exceptions import ClientError

from clusters import has_ended, states, wait_until_settled
from harness import BINARY, free_port, wait_for
from workload import (
    BUCKET,
    assert_holds_exactly,
    error_of,
    fill,
    pieces,
    put_objects,
    wait_for_coding,
)


def test_any_node_answers_and_one_may_be_lost(dev_cluster):
    first, second, third = nodes = dev_cluster.nodes
    objects = fill(first)
    assert_holds_exactly(third, objects)
    hosts = sorted(piece["drive"].partition(":")[0] for piece in pieces(second, "first/8"))
    assert hosts == ["node0"] * 3 + ["node1"] * 3 + ["node2"] * 3
    assert "node2  up" in first.run("status")
    assert 'scree_nodes{state="up"} 3' in first.admin("/metrics")[1]

    follow = [BINARY, "events", "--follow", "--json"]
    with subprocess.Popen(follow, env=third.env, stdout=subprocess.PIPE) as events:
        try:
            dev_cluster.kill(dev_cluster.pid(first))
            objects |= put_objects(second.client_without_retries(), "second")
            assert_holds_exactly(third, objects)
            assert states(third) == {"node0": False, "node1": True, "node2": True}
            assert third.status()["health"] == "degraded"
            assert third.report("locate", f"{BUCKET}/second/8")["chunks"][0]["coding"] == "2+2"
            assert "node node0 is down" in third.run("events")
            assert any(json.loads(line)["kind"] == "node_down" for line in events.stdout)
        finally:
            events.kill()

    first.serve()
    wait_until_settled(nodes)
    wait_for_coding(first, "second/8", "4+2")
    dev_cluster.kill(dev_cluster.pid(third))
    assert_holds_exactly(first, objects)


def test_racing_conditional_writes_have_one_winner(dev_cluster):
    clients = [node.client_without_retries() for node in dev_cluster.nodes] * 2
    clients[0].create_bucket(Bucket=BUCKET)
    start = threading.Barrier(len(clients))

    def race(key, **condition):
        def put(racer):
            body = f"{racer} {condition}".encode() * (1 if racer % 2 else 10_000)
            start.wait()
            try:
                return clients[racer].put_object(Bucket=BUCKET, Key=key, Body=body, **condition)
            except ClientError as error:
                assert error.response["ResponseMetadata"]["HTTPStatusCode"] in (409, 412)

        with ThreadPoolExecutor(len(clients)) as pool:
            (winner,) = filter(None, pool.map(put, range(len(clients))))
        assert {it.head_object(Bucket=BUCKET, Key=key)["ETag"] for it in clients} == {
            winner["ETag"]
        }
        return winner["ETag"]

    for round in range(25):
        race(f"key{round}", IfMatch=race(f"key{round}", IfNoneMatch="*"))


def test_keys_deleted_while_a_node_was_away_stay_deleted(dev_cluster):
    first, second, third = dev_cluster.nodes
    objects = fill(first)
    dev_cluster.kill(dev_cluster.pid(third))
    s3 = first.client_without_retries()
    for key in list(objects)[::2]:
        s3.delete_object(Bucket=BUCKET, Key=key)
        del objects[key]
    third.serve()
    wait_until_settled(dev_cluster.nodes)
    dev_cluster.kill(dev_cluster.pid(first))
    for node in (second, third):
        assert_holds_exactly(node, objects)
    assert error_of(third.client().get_object, Key="first/0") == (404, "NoSuchKey")


def test_it_serves_without_etcd_and_outlives_its_loss(dev_cluster):
    first, second, _ = nodes = dev_cluster.nodes
    objects = fill(first)
    dev_cluster.kill(dev_cluster.etcd_pid())
    first.wait_for_health("degraded")
    assert "etcd cannot be reached" in first.run("status")
    objects |= put_objects(second.client_without_retries(), "second")
    assert_holds_exactly(first, objects)
    assert "could not be saved" in first.refusal("pool", "create", "more", "--copies", 2)

    pids = [dev_cluster.pid(node) for node in nodes]
    dev_cluster.dev.kill()
    wait_for(lambda: all(map(has_ended, pids)), "the nodes to end with `scree dev`")
    shutil.rmtree(dev_cluster.dev.dir / "etcd")
    dev_cluster.start()
    assert_holds_exactly(second, objects)
    pids = [dev_cluster.etcd_pid(), *(dev_cluster.pid(node) for node in nodes)]
    dev_cluster.dev.stop(signal.SIGINT)
    assert all(map(has_ended, pids))

    dev_cluster.dev.port = free_port(30)
    for index, node in enumerate(nodes):
        node.port = dev_cluster.dev.port + 10 * index
    dev_cluster.start()
    assert_holds_exactly(second, objects)


def test_a_rolling_restart_fails_no_request(dev_cluster):
    nodes = dev_cluster.nodes
    objects = fill(nodes[0])
    for index, node in enumerate(nodes):
        other, pid = nodes[index - 1], dev_cluster.pid(node)
        with ThreadPoolExecutor(1) as pool:
            load = pool.submit(put_objects, other.client_without_retries(), node.name, small=300)
            other.run("node", "maintenance", node.name, "on")
            assert "up, maintenance" in other.run("node", "list")
            os.kill(pid, signal.SIGTERM)
            wait_for(lambda pid=pid: has_ended(pid), "the node to stop")
            node.serve()
            other.run("node", "maintenance", node.name, "off")
            objects |= load.result()
        wait_until_settled(nodes)
    assert_holds_exactly(nodes[1], objects)


def test_what_the_topology_cannot_satisfy_is_refused(dev_cluster):
    node = dev_cluster.nodes[1]
    refusal = node.refusal("pool", "create", "wide", "--coding", "4+1", "--domain", "host")
    assert "at least 5 hosts" in refusal and "there would be 3" in refusal
    assert "needs 6 drives" in node.refusal("node", "drain", "node2")
    assert "drain node2 --wait" in node.refusal("node", "remove", "node2")
    assert "no node node7" in node.refusal("node", "maintenance", "node7", "on")
    (pool,) = node.report("plan", "--add-nodes", 1)["pools"]
    assert pool["survives"] == {"drive": 2, "host": 1}
    assert pool["moved_min"] == 0.25 and 0.24 < pool["moved"] < 0.3
