"""A start that fails names its cause and its cure."""

import errno
import os
import sys
from pathlib import Path

import pytest

from harness import scree, with_memlock
from workload import assert_holds_exactly, fill


@pytest.fixture
def stopped(start_node):
    node = start_node(drives=1, drive_size="128MiB")
    node.stop()
    return node


def failed_start(config_path, prefix=()):
    done = scree("serve", "--config", config_path, prefix=prefix)
    assert done.returncode == 1, done.stderr
    return done.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"idle_timeuot": "5s"}, ["`idle_timeuot`", "did you mean `idle_timeout`"]),
        ({"cluster": None}, ["`cluster` is missing", "UUID"]),
        ({"drives": "drive0"}, ["`drives`", "a list of paths"]),
        ({"s3_listen": 9000}, ["`s3_listen`", "such as 127.0.0.1:9000"]),
        ({"buffer_memory": 96}, ["`buffer_memory`", "unit"]),
        ({"pid_file": "nowhere/pid"}, ["change `pid_file`", "nowhere/pid"]),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_a_configuration_error_names_file_key_and_cure(stopped, settings, expected):
    stopped.configure(**settings)
    error = failed_start(stopped.config_path)
    for text in [str(stopped.config_path), *expected]:
        assert text in error


def test_a_pid_file_replaces_nothing_else(stopped):
    os.mkfifo(stopped.dir / "pipe")
    (stopped.dir / "link").symlink_to(stopped.pid_path)
    for name in ("pipe", "link", "env", "node0"):
        path = stopped.dir / name
        before = path.lstat().st_ino
        stopped.configure(pid_file=str(path))
        error = failed_start(stopped.config_path)
        assert "`pid_file`" in error and "remove the key" in error
        assert path.lstat().st_ino == before


def test_a_wrong_file_is_not_taken_for_a_configuration(stopped):
    for path in (stopped.dir / "absent.yaml", stopped.dir, stopped.dir / "env", stopped.drive(0)):
        error = failed_start(path)
        assert str(path) in error
        assert stopped.secret_key not in error


def test_a_configuration_saved_on_windows_reads_the_same(start_node):
    node = start_node(drives=1)
    objects, text = fill(node), node.config_path.read_text()
    for encoding in ("utf-8-sig", "utf-16"):
        node.stop()
        node.config_path.write_text(text, encoding=encoding, newline="\r\n")
        node.serve()
        node.config_path.write_text(text)
        assert_holds_exactly(node, objects)


def test_too_little_locked_memory(stopped):
    error = failed_start(stopped.config_path, with_memlock(64 << 10))
    assert "io_uring" in error and "memlock" in error and "ulimit -l" in error


def test_the_usual_locked_memory_limit_runs_on_ordinary_buffers(stopped):
    stopped.serve(prefix=with_memlock(8 << 20))
    assert_holds_exactly(stopped, fill(stopped))
    assert "unregistered buffers" in stopped.log()
    assert "\nscree_buffers_registered 0\n" in stopped.admin("/metrics")[1]


@pytest.mark.parametrize(
    ("code", "cure"),
    [(errno.EPERM, "allow io_uring_setup"), (errno.ENOSYS, "Linux 6.1")],
    ids=["as Docker does", "as an old kernel does"],
)
def test_io_uring_is_denied(stopped, code, cure):
    prefix = [sys.executable, Path(__file__).with_name("without_io_uring.py"), str(code)]
    error = failed_start(stopped.config_path, prefix)
    assert "io_uring" in error and "seccomp" in error and cure in error


def test_the_soft_open_file_limit_is_raised(stopped):
    stopped.serve(prefix=["prlimit", "--nofile=256:1024"])
    limits = Path(f"/proc/{stopped.process.pid}/limits").read_text()
    assert limits.partition("Max open files")[2].split()[:2] == ["1024", "1024"]
