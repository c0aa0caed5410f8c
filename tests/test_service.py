"""What a service manager sees of `scree serve`: notifications, reloads, checks and logs."""

import contextlib
import ctypes
import os
import signal
import socket
import time
from pathlib import Path

import pytest

from harness import scree, wait_for

PTRACE_DETACH, PTRACE_SEIZE, PTRACE_INTERRUPT = 17, 0x4206, 0x4207
WAIT_FOR_THREADS_TOO = 0x40000000


@pytest.fixture
def manager(tmp_path):
    """The socket that systemd would listen on."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(tmp_path / "notify"))
        manager.settimeout(60)
        yield manager


def hear(manager, wanted):
    """The lines up to the first that has `wanted`."""
    lines = []
    while not any(wanted in line for line in lines):
        lines += manager.recv(4096).decode().splitlines()
    return lines


def pending(manager):
    lines = []
    manager.setblocking(False)
    with contextlib.suppress(BlockingIOError):
        while True:
            lines += manager.recv(4096).decode().splitlines()
    manager.settimeout(60)
    return lines


def serve_under(node, manager):
    node.stop()
    names = f"NOTIFY_SOCKET={manager.getsockname()} WATCHDOG_USEC=2000000"
    prefix = ["sh", "-c", f'{names} WATCHDOG_PID=$$ exec "$@"', "sh"]
    node.spawn("serve", "--config", node.config_path, prefix=prefix)


def core_threads(node):
    tasks = sorted(Path(f"/proc/{node.process.pid}/task").iterdir(), key=lambda it: int(it.name))
    names = {int(task.name): (task / "comm").read_text().strip() for task in reversed(tasks)}
    return {name: thread for thread, name in names.items() if name.startswith("core-")}


@contextlib.contextmanager
def held(thread):
    """Stops one thread, while the rest of its process runs."""
    ptrace = ctypes.CDLL(None, use_errno=True).ptrace
    ptrace.argtypes = [ctypes.c_long] * 4
    for request in (PTRACE_SEIZE, PTRACE_INTERRUPT):
        assert ptrace(request, thread, 0, 0) == 0, os.strerror(ctypes.get_errno())
    os.waitpid(thread, WAIT_FOR_THREADS_TOO)
    try:
        yield
    finally:
        ptrace(PTRACE_DETACH, thread, 0, 0)


def test_the_manager_hears_of_readiness_health_and_the_stop(start_node, manager):
    node = start_node()
    serve_under(node, manager)
    lines = hear(manager, "READY=1")
    assert node.is_ready()
    assert any(line.startswith("STATUS=") for line in lines)
    node.drive(2).unlink()
    hear(manager, f"drive {node.drive(2)} is down.")
    node.process.terminate()
    hear(manager, "STOPPING=1")
    assert node.process.wait(timeout=60) == 0


def test_one_hung_core_starves_the_watchdog(start_node, manager):
    node = start_node()
    serve_under(node, manager)
    hear(manager, "READY=1")
    hear(manager, "WATCHDOG=1")
    name, thread = max(core_threads(node).items())
    with held(thread):
        wait_for(lambda: f"{name.replace('-', ' ')} makes no progress" in node.log(), "the log")
        pending(manager)
        time.sleep(2)
        assert node.is_ready("/healthz")
        assert "WATCHDOG=1" not in pending(manager)
    hear(manager, "WATCHDOG=1")


def reload(node, expected):
    before = node.log().count(expected)
    node.process.send_signal(signal.SIGHUP)
    wait_for(lambda: node.log().count(expected) > before, f"{expected!r} in the log")


def test_a_reload_takes_up_new_settings_and_survives_a_bad_file(start_node):
    node = start_node(drives=7, idle_timeout="1h", rebuild_after="1d")
    old_token = node.admin_headers
    node.configure(admin_token="a-new-token-for-this-node", idle_timeout="200ms")
    node.configure(rebuild_after="200ms", request_memory="128MiB")
    reload(node, "a change of `request_memory` takes a restart")
    assert node.admin("/status", headers=old_token)[0] == 401
    with socket.create_connection((node.host, node.port), timeout=30) as idle:
        assert idle.recv(1) == b""
    node.drive(0).unlink()
    wait_for(lambda: "lost" in [drive["role"] for drive in node.status()["drives"]], "a rebuild")

    good, token = node.config_path.read_text(), node.admin_headers
    changed = good.replace("a-new-token", "yet-another-token")
    for text, why in [
        (changed + "scrub_intervall: 1d\n", "did you mean `scrub_interval`"),
        (changed + "s3_tls_cert: no.pem\ns3_tls_key: no.key\n", "no.pem"),
        ("", "is empty"),
    ]:
        node.config_path.write_text(text)
        reload(node, "keeping the old settings")
        assert why in node.log()
        assert node.admin("/status", headers=token)[0] == 200
        assert "scree_config_last_reload_successful 0" in node.admin("/metrics")[1]

    node.config_path.write_text(good.replace("\n", "\r\n"), encoding="utf-16")
    reload(node, "reloaded")
    assert "scree_config_last_reload_successful 1" in node.admin("/metrics")[1]


def test_the_log_level_follows_the_file(start_node):
    node = start_node(drives=1, log_level="warn")
    assert "starting" not in node.log()
    node.configure(log_level="info")
    reload(node, "reloaded")


def test_check_validates_beside_a_running_node_and_starts_nothing(start_node):
    node = start_node(drives=1)
    check = ["serve", "--check", "--config", node.config_path]
    assert "is valid" in node.run(*check)
    assert int(node.pid_path.read_text()) == node.process.pid
    good = node.config_path.read_text()
    for line, cure in [
        ("regoin: a", "did you mean `region`"),
        ("cpus: 1023", "may use only"),
        ("audit_log: nowhere/audit", "a directory that exists"),
        ("s3_tls_cert: scree.yaml\ns3_tls_key: scree.yaml", "in PEM"),
    ]:
        node.config_path.write_text(f"{good}{line}\n")
        done = scree(*check)
        assert done.returncode == 1 and cure in done.stderr, done.stderr


def test_cores_run_on_the_chosen_processors(start_node):
    last = max(os.sched_getaffinity(0))
    node = start_node(cpus=last)
    assert [os.sched_getaffinity(thread) for thread in core_threads(node).values()] == [{last}]


def test_the_journal_gets_priorities_and_no_times(start_node):
    node = start_node()
    node.stop()
    node.drive(0).unlink()
    log = node.log_path.stat()
    node.serve(prefix=["env", f"JOURNAL_STREAM={log.st_dev}:{log.st_ino}"])
    lines = node.log().splitlines()
    assert lines[0].startswith("<6>starting")
    assert any(line.startswith(f"<4>drive {node.drive(0)}: missing") for line in lines)
    node.stop()
    node.serve(prefix=["env", "JOURNAL_STREAM=1:1"])
    assert " INFO starting" in node.log()


def test_commands_find_this_machines_node_without_credentials(start_node):
    node = start_node(drives=1, tls=True)
    env = os.environ | {"SCREE_CONFIG": str(node.config_path)}
    assert scree("status", env=env).stdout.startswith("Health:")
    assert scree("object", "put", "-", "first/key", input="text", env=env).returncode == 0
    assert scree("object", "get", "first/key", env=env).stdout == "text"

    other = start_node(drives=1)
    assert "is not set" in scree("status", "--admin-url", other.admin_url, env=env).stderr
    elsewhere = scree("object", "ls", env=env | {"AWS_ENDPOINT_URL": other.endpoint})
    assert "needs AWS_ACCESS_KEY_ID" in elsewhere.stderr
