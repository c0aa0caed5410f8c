"""Drives are known by what is on them, and anything else is left untouched."""

import fcntl
import shutil
import threading

import pytest

from harness import MIB, free_port, scree
from workload import assert_holds_exactly, content, digest, fill, put_objects


def test_drive_order_names_and_core_count_may_change(start_node):
    node = start_node()
    objects = fill(node)
    node.stop()
    node.configure(drives=[f"drive{index}" for index in (3, 5, 0, 4, 2, 1)], cores=1)
    node.serve()
    node.wait_for_health("ok")
    objects |= put_objects(node.client_without_retries(), "shuffled")
    node.stop()

    for old, new in [(0, 9), (1, 0), (2, 1), (9, 2)]:
        node.drive(old).rename(node.drive(new))
    node.configure(cores=2)
    node.serve()
    node.wait_for_health("ok")
    assert_holds_exactly(node, objects)


@pytest.mark.parametrize("kind", ["another cluster", "other data", "blank", "tiny"])
def test_a_wrong_drive_is_refused_by_name_and_left_untouched(start_node, kind):
    node = start_node(drive_size="128MiB")
    objects = fill(node)
    node.stop()
    wrong = node.drive(2)
    if kind == "another cluster":
        other = start_node(drive_size="128MiB")
        fill(other)
        other.stop()
        other.drive(2).rename(wrong)
    else:
        data = {"other data": content("x", MIB) * 128, "blank": bytes(128 * MIB), "tiny": b"notes"}
        wrong.write_bytes(data[kind])
    before = digest(wrong)

    node.serve()
    objects |= put_objects(node.client_without_retries(), "more")
    assert_holds_exactly(node, objects)
    status = node.status()
    problems = {drive["name"]: drive["problem"] for drive in status["drives"] if drive["problem"]}
    assert list(problems) == [str(wrong)]
    assert status["health"] == "degraded"
    if kind in ("another cluster", "other data"):
        assert kind.split()[1] in problems[str(wrong)]
    assert str(wrong) in node.log()
    node.stop()
    assert digest(wrong) == before


def test_a_copy_of_a_drive_stops_the_start(start_node):
    node = start_node(drive_size="128MiB")
    node.stop()
    shutil.copyfile(node.drive(0), node.drive(1))
    done = scree("serve", "--config", node.config_path)
    assert done.returncode == 1
    error = done.stderr.splitlines()[-1]
    assert "copy" in error and "drive0" in error and "drive1" in error


def test_a_drive_locked_by_another_process_stops_the_start(start_node):
    node = start_node(drive_size="128MiB")
    node.stop()
    before, pid = digest(node.drive(3)), node.pid_path.read_text()
    with node.drive(3).open("rb") as holder:
        fcntl.flock(holder, fcntl.LOCK_EX)
        done = scree("serve", "--config", node.config_path)
    assert done.returncode == 1
    error = done.stderr.splitlines()[-1]
    assert str(node.drive(3)) in error and "in use" in error
    assert (digest(node.drive(3)), node.pid_path.read_text()) == (before, pid)


def test_a_start_outwaits_a_slow_probe_by_udev(start_node):
    node = start_node(drives=1, drive_size="128MiB")
    node.stop()
    with node.drive(0).open("rb") as probe:
        fcntl.flock(probe, fcntl.LOCK_SH)
        threading.Timer(5, probe.close).start()
        node.serve()
    assert node.status()["health"] == "ok"


def test_a_second_start_fails_and_disturbs_nothing(start_node):
    node = start_node()
    objects = fill(node)
    files = [node.pid_path, node.config_path, node.dir / "env"]
    before = [path.read_text() for path in files]
    for command, culprit in [
        (["serve", "--config", node.config_path], f"127.0.0.1:{node.port}"),
        (["dev", "--dir", node.dir], f"127.0.0.1:{node.port}"),
        (["dev", "--dir", node.dir, "--port", free_port()], "node0/drive"),
    ]:
        done = scree(*command)
        assert done.returncode == 1
        error = done.stderr.splitlines()[-1]
        assert culprit in error and "in use" in error
        assert [path.read_text() for path in files] == before
    assert_holds_exactly(node, objects)
    assert node.status()["health"] == "ok"


def test_two_clusters_cannot_share_the_s3_port(start_node):
    first, second = start_node(drives=1), start_node(drives=1)
    second.stop()
    second.configure(s3_listen=f"127.0.0.1:{first.port}")
    done = scree("serve", "--config", second.config_path)
    assert done.returncode == 1
    assert "in use" in done.stderr and "`s3_listen`" in done.stderr
