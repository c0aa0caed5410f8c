"""The admin port and `scree status`."""

import contextlib
import json
import socket

import pytest

from harness import MIB, free_port, scree, wait_for
from workload import fill


def metrics(node):
    status, text = node.admin("/metrics")
    assert status == 200
    samples = [line.rsplit(" ", 1) for line in text.splitlines() if not line.startswith("#")]
    return {name: float(value) for name, value in samples}


def total(node, name):
    return sum(value for key, value in metrics(node).items() if key.partition("{")[0] == name)


def connect(node):
    return socket.create_connection(("127.0.0.1", node.port + 1), timeout=30)


def test_metrics_follow_requests_and_space(start_node):
    node = start_node()
    node.wait_for_health("ok")
    used = total(node, "scree_drive_used_bytes")
    objects = fill(node)
    stored = sum(objects.values())
    requests = len(objects) + 1
    wait_for(lambda: total(node, "scree_s3_requests_total") == requests, "the request count")
    assert total(node, "scree_s3_request_duration_seconds_count") == requests
    assert total(node, "scree_s3_received_bytes_total") > stored
    wait_for(lambda: total(node, "scree_drive_used_bytes") > used + stored, "the space used")
    assert 6 * 200 * MIB < total(node, "scree_drive_capacity_bytes") <= 6 * 256 * MIB
    assert total(node, "scree_drive_up") == 6
    assert metrics(node)['scree_health{state="ok"}'] == total(node, "scree_health") == 1

    assert total(node, "scree_drive_occupied_bytes") >= total(node, "scree_drive_used_bytes")
    assert total(node, "scree_drive_written_bytes_total") > stored
    assert total(node, "scree_drive_index_bytes") > total(node, "scree_drive_keys") > len(objects)
    wait_for(lambda: total(node, "scree_pool_used_bytes") > stored, "the pool's space")
    assert 512 * MIB < metrics(node)['scree_pool_free_bytes{pool="default"}'] < 1024 * MIB
    node.run("scrub", "--wait")
    assert metrics(node)['scree_last_scrub_faults{kind="found"}'] == 0
    assert metrics(node)['scree_chunks{state="lost"}'] == 0

    node.drive(5).unlink()
    node.wait_for_health("degraded")
    assert metrics(node)[f'scree_drive_up{{drive="{node.drive(5)}"}}'] == 0
    assert metrics(node)['scree_health{state="degraded"}'] == 1


def test_status_shows_health_and_the_drive_at_fault(start_node):
    node = start_node()
    node.wait_for_health("ok")
    done = scree("status", "--json", env=node.env)
    assert json.loads(done.stdout)["health"] == "ok"

    node.stop()
    node.drive(1).unlink()
    node.serve()
    done = scree("status", "--admin-url", node.admin_url + "/", env=node.env)
    assert done.returncode == 0
    assert done.stdout.startswith("Health: degraded")
    assert any("drive1" in line and "missing" in line for line in done.stdout.splitlines())


def test_status_explains_a_wrong_address(node):
    for url, cure in [
        (f"http://127.0.0.1:{free_port()}", "running"),
        (node.endpoint, "admin port"),
        (node.admin_url.replace("http", "ftp"), "http://"),
    ]:
        done = scree("status", "--admin-url", url)
        assert done.returncode == 1
        assert url in done.stderr and cure in done.stderr


def test_bad_requests_are_refused(node):
    for request, status in [
        (b"GET /nothing HTTP/1.1\r\nHost: a\r\n\r\n", b"404"),
        (b"POST /metrics HTTP/1.1\r\nHost: a\r\nContent-Length: 999999\r\n\r\n", b"405"),
        (b"not http\r\n\r\n", b"400"),
        (b"GET /healthz HTTP/1.1\r\nX: " + b"x" * 20_000, b"431"),
    ]:
        with connect(node) as connection:
            connection.sendall(request)
            assert connection.recv(100).split()[1] == status
    assert node.admin("/healthz") == (200, "ok\n")


def test_all_but_health_and_metrics_needs_the_admin_token(node):
    before = node.config_path.read_text()
    commands = [
        {"command": "scrub"},
        {"command": "unlist_drained"},
        {"command": "add_drive", "path": str(node.drive(6)), "create_bytes": 128 * MIB},
        {"command": "drain_drive", "drive": str(node.drive(0))},
        {"command": "create_pool", "name": "cold", "coding": "2+1"},
        {"command": "set_pool", "name": "default", "coding": "2+1"},
        {"command": "locate", "bucket": "data", "key": "key"},
        {"command": "s3", "order": {"action": "create_user", "name": "eve"}},
    ]
    secret = node.config["admin_token"]
    wrong = ["Bearer", f"Bearer {secret[:-1]}", f"Bearer {secret}x", f"Basic {secret}", secret]
    wrong.append(f"Bearer {node.secret_key}")
    for headers in [{}, *({"Authorization": value} for value in wrong)]:
        assert node.admin("/status", None, headers)[0] == 401
        for command in commands:
            assert node.admin("/command", json.dumps(command).encode(), headers)[0] == 401
    assert [(p["name"], p["coding"]) for p in node.status()["pools"]] == [("default", "4+2")]
    assert node.config_path.read_text() == before and not node.drive(6).exists()

    for value in ("", "not-the-secret"):
        done = scree("scrub", env=node.env | {"SCREE_ADMIN_TOKEN": value})
        assert done.returncode == 1
        assert "SCREE_ADMIN_TOKEN" in done.stderr and "admin_token" in done.stderr
    node.run("scrub")
    assert secret not in node.log()


def test_bad_commands_are_refused(node):
    for body, status in [
        (None, 405),
        (b"{", 400),
        (b'{"command": "dance"}', 400),
        (b'{"command": "create_pool", "name": "a", "coding": "0+1"}', 400),
        (b'{"command": "add_drive", "path": "relative"}', 409),
        (b" " * 33_000, 413),
    ]:
        assert node.admin("/command", body, node.admin_headers)[0] == status, body


@pytest.mark.parametrize(
    "command",
    ["scrub", "locate", "drive", "pool", "user", "key", "bucket", "encryption"]
    + ["user create", "user list", "user revoke", "bucket set", "bucket list"]
    + [f"key {action}" for action in ("create", "list", "rotate", "revoke")]
    + [f"drive {action}" for action in ("add", "drain", "replace", "list")]
    + [f"pool {action}" for action in ("create", "set", "list")],
)
def test_help_has_an_example(command):
    assert f"Example:\n  scree {command} " in scree(*command.split(), "--help").stdout


def test_stalled_connections_block_nobody_and_time_out(node):
    with contextlib.ExitStack() as stack:
        stalled = [stack.enter_context(connect(node)) for _ in range(20)]
        stalled[0].sendall(b"GET /hea")
        assert node.admin("/readyz")[0] == 200
        assert all(connection.recv(100) == b"" for connection in stalled)


def test_open_connections_do_not_hold_up_a_stop(start_node):
    node = start_node(drives=1)
    with connect(node), socket.create_connection(("127.0.0.1", node.port)) as half_sent:
        half_sent.sendall(b"PUT /bucket/key HTTP/1.1\r\n")
        node.stop()
    assert "stopped" in node.log()
