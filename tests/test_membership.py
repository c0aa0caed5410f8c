"""Growing a cluster from one machine, shrinking it, and who may be part of it."""

import json
import shutil
import signal
import socket
import subprocess

import pytest

from clusters import Etcd, states, wait_until_settled
from harness import free_port, scree, wait_for
from workload import assert_holds_exactly, digest, fill, pieces, put_objects


def three_nodes(cluster, *flags):
    cluster.join(cluster.single_machine(2), *flags)
    cluster.grow_to_three()
    return cluster.nodes


def test_a_single_machine_becomes_a_cluster_and_then_leaves_it(cluster):
    first = cluster.single_machine(6)
    first.serve()
    objects = fill(first)
    first.stop()
    alone = first.config_path.read_text()

    cluster.etcd = Etcd.on_loopback(cluster.home)
    refusal = first.refusal(*cluster.join_command(first))
    assert "nothing was changed" in refusal and "refused" in refusal
    assert first.config_path.read_text() == alone

    cluster.start_etcd(cluster.etcd)
    cluster.join(first)
    assert_holds_exactly(first, objects)
    cluster.grow_to_three()
    cluster.join(cluster.blank_node(2), "--replication-address", "127.0.0.2")
    cluster.wait_for_drives(12)
    assert first.status()["pools"][0]["domain"] == "host"

    other = cluster.nodes[3]
    other.run("drive", "drain", f"node0:{first.drive(0)}", "--wait")
    wait_for(lambda: len(first.config["drives"]) == 5, "the drive to be unlisted")
    other.run("node", "drain", "node0", "--wait")
    assert not any(piece["drive"].startswith("node0") for piece in pieces(other, "first/9"))
    other.run("node", "remove", "node0")
    assert first.process.wait(timeout=30) == 1 and "has been removed" in first.log()
    wait_until_settled(cluster.nodes[1:])
    assert list(states(other)) == ["node1", "node2", "node3"]
    assert_holds_exactly(other, objects)

    first.config_path.write_text(alone)
    first.serve(ready=False)
    wait_for(lambda: "has no `etcd`" in first.log(), "the old configuration to be refused")
    assert not first.is_ready()


def test_a_lost_node_is_rebuilt_on_the_others(cluster):
    cluster.start_etcd(Etcd.on_loopback(cluster.home))
    first = cluster.single_machine(2)
    first.configure(rebuild_node_after="1s")
    cluster.join(first)
    cluster.grow_to_three()
    objects = fill(first)
    first.kill()
    _, second, third = cluster.nodes
    wait_for(lambda: "is being rebuilt" in second.run("events"), "a rebuild")
    wait_until_settled([second, third])
    second.run("node", "drain", "node0", "--wait")
    second.run("node", "remove", "node0")
    third.kill()
    assert_holds_exactly(second, objects)


def test_the_drives_of_a_dead_machine_keep_their_data_in_another(cluster):
    cluster.start_etcd(Etcd.on_loopback(cluster.home))
    first, second, third = three_nodes(cluster)
    objects = fill(first)
    third.kill()
    heir = cluster.blank_node(0)
    heir.drives = third.drives
    cluster.join(heir)
    wait_until_settled([first, second, heir])
    first.run("node", "remove", "node2")
    first.kill()
    assert_holds_exactly(heir, objects)


def test_an_old_copy_of_etcd_and_compaction_lose_nothing(cluster):
    cluster.start_etcd(Etcd.on_loopback(cluster.home))
    (etcd,), (first, second, third) = cluster.etcd, three_nodes(cluster)
    objects = fill(first)
    etcd.control("snapshot", "save", cluster.home / "backup")

    third.process.send_signal(signal.SIGSTOP)
    objects |= put_objects(first.client_without_retries(), "first")
    first.run("pool", "create", "later", "--copies", 2)
    revision = json.loads(etcd.control("get", "/", "-w", "json"))["header"]["revision"]
    etcd.control("compact", revision)
    third.process.send_signal(signal.SIGCONT)
    wait_until_settled(cluster.nodes)
    objects |= put_objects(third.client_without_retries(), "second")

    etcd.kill()
    shutil.rmtree(etcd.dir)
    etcd.control("snapshot", "restore", cluster.home / "backup", *etcd.identity)
    for node in cluster.nodes:
        node.wait_for_health("degraded")
    cluster.start_etcd(cluster.etcd)
    wait_until_settled(cluster.nodes)
    assert "later" in third.run("pool", "list")
    first.kill()
    assert_holds_exactly(second, objects)


def test_a_forced_join_spares_a_rotten_drive_of_this_cluster(cluster):
    cluster.start_etcd(Etcd.on_loopback(cluster.home))
    first = cluster.single_machine(1)
    cluster.join(first)
    first.stop()
    rotten = cluster.blank_node(1)
    shutil.copy(first.drives[0], rotten.drives[0])
    with rotten.drives[0].open("r+b") as file:
        file.write(bytes(4096))
    before = digest(rotten.drives[0])
    done = scree(*cluster.join_command(rotten), "--force")
    assert done.returncode == 1 and "this cluster's data, partly overwritten" in done.stderr
    assert digest(rotten.drives[0]) == before


def make_certificates(home):
    def issue(name, *flags):
        command = ["openssl", "req", "-x509", "-nodes", "-days", "2", "-subj", f"/CN={name}"]
        command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
        command += ["-keyout", f"{name}.key", "-out", f"{name}.pem", *flags]
        subprocess.run(command, cwd=home, check=True, capture_output=True)

    issue("ca")
    for name in ("server", "client"):
        leaf = ["-addext", "basicConstraints=CA:FALSE", "-addext", "subjectAltName=IP:127.0.0.1"]
        issue(name, "-CA", "ca.pem", "-CAkey", "ca.key", *leaf)


def test_tls_to_peers_and_to_any_of_several_etcd_members(cluster):
    home = cluster.home
    make_certificates(home)
    flags = [f"--cert-file={home}/server.pem", f"--key-file={home}/server.key"]
    flags += ["--client-cert-auth", f"--trusted-ca-file={home}/ca.pem"]
    cluster.start_etcd(Etcd.on_loopback(home, 3, "https", flags))
    first, authority = cluster.single_machine(2), ["--etcd-ca", home / "ca.pem"]
    assert "`etcd_ca` is missing" in first.refusal(*cluster.join_command(first))
    assert "etcd cannot be reached" in first.refusal(*cluster.join_command(first), *authority)
    identity = ["--etcd-cert", home / "client.pem", "--etcd-key", home / "client.key"]
    cluster.join(first, *authority, *identity)
    first.configure(peer_tls=True)
    first.restart()
    cluster.grow_to_three()
    objects = fill(first)

    cluster.etcd[0].process.send_signal(signal.SIGSTOP)
    first.kill()
    second = cluster.nodes[1]
    wait_for(lambda: not states(second)["node0"], "a failover through another member")
    objects |= put_objects(second.client_without_retries(), "second")
    assert_holds_exactly(cluster.nodes[2], objects)


def test_peers_that_do_not_belong_are_refused_with_the_reason(cluster):
    cluster.start_etcd(Etcd.on_loopback(cluster.home))
    first, second, third = three_nodes(cluster)
    objects, right = fill(first), third.config_path.read_text()
    for wrong, reason in [
        ({"cluster_secret": "not-the-same-secret"}, "different values of `cluster_secret`"),
        ({"peer_tls": True}, "only one end has `peer_tls` on"),
    ]:
        third.stop()
        third.configure(**wrong)
        third.serve(ready=False)
        wait_for(lambda r=reason: r in third.run("node", "list") and r in first.log(), reason)
        assert states(first) == {"node0": True, "node1": True, "node2": False}
        assert not third.is_ready()
        third.config_path.write_text(right)

    for sent, reason in [
        (b"SCREENET\x09\0\0\0" + bytes(52), "wire version 9"),
        (b"SCREENET\x01\0\0\0" + bytes(52), "different clusters"),
        (b"GET / HTTP/1.1\r\n\r\n" + bytes(64), "not a Scree peer"),
    ]:
        with socket.create_connection((second.host, second.port + 2), timeout=10) as peer:
            peer.sendall(sent)
            wait_for(lambda reason=reason: reason in second.log(), reason)
    assert_holds_exactly(second, objects)

    third.stop()
    third.configure(name="node1")
    done = scree("serve", "--config", third.config_path)
    assert done.returncode == 1 and "another node is named node1" in done.stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "--etcd"),
        (["--etcd", "127.0.0.1"], "URLs with ports"),
        (["--etcd", "http://127.0.0.1:{port}", "--name", "a b"], "`name` must be"),
        (["--like", "{config}"], "DEVICE"),
        (["--like", "{config}", "{config}"], "single machine"),
    ],
)
def test_a_bad_join_is_explained_and_changes_nothing(cluster, flags, message):
    node = cluster.single_machine(1)
    before = node.config_path.read_text()
    flags = [flag.format(config=node.config_path, port=free_port()) for flag in flags]
    join = ["node", "join", "--config", node.config_path, "--address", "127.0.0.1"]
    assert message in node.refusal(*join, *flags)
    assert node.config_path.read_text() == before
