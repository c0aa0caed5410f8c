"""`scree log`, against the real binary."""

import subprocess
import uuid

import pytest

from harness import BINARY, MIB, wait_for


def pipe(node, *args, data=b""):
    """Like `node.run`, in bytes, and whether it succeeds or not."""
    command = [BINARY, "log", *map(str, args)]
    return subprocess.run(command, input=data, capture_output=True, env=node.env, timeout=120)


def append(node, name, data):
    done = pipe(node, "append", name, data=data)
    assert done.returncode == 0, done.stderr


def read(node, name, *flags):
    done = pipe(node, "read", name, *flags)
    assert done.returncode == 0, done.stderr
    return done.stdout


def info(node, name):
    return node.report("log", "list", name)[0]


def numbered(numbers):
    return b"".join(b"line %d %s\n" % (n, b"x" * (n % 97)) for n in numbers)


def start(node, *args, **options):
    return subprocess.Popen([BINARY, "log", *args], env=node.env, **options)


@pytest.fixture
def log(node):
    name = f"log-{uuid.uuid4().hex[:8]}"
    node.run("log", "create", name)
    return name


def test_100000_lines_read_back_equal_after_kill_9(start_node):
    node, lines = start_node(), numbered(range(100_000))
    node.run("log", "create", "audit")
    done = pipe(node, "append", "audit", data=lines)
    assert done.stdout == b"Appended 100000 lines, at positions 0 to 99999.\n"
    node.kill()
    node.serve()
    assert read(node, "audit") == lines
    assert read(node, "audit", "--reverse") == numbered(reversed(range(100_000)))
    node.restart_without(0, 3)
    assert read(node, "audit") == lines


def test_a_kill_during_an_append_leaves_whole_lines_and_all_that_were_counted(start_node):
    node = start_node()
    node.run("log", "create", "audit")
    with start(node, "append", "audit", stdin=subprocess.PIPE, stderr=subprocess.PIPE) as writer:
        writer.stdin.write(numbered(range(50_000)))
        writer.stdin.flush()
        node.kill()
        message = writer.communicate(numbered(range(50_000, 50_100)))[1].decode()
    assert writer.returncode == 1 and "unavailable" in message
    counted = int(message.partition("stopped after ")[2].split()[0])
    node.serve()
    tail = info(node, "audit")["tail"]
    assert tail >= counted > 0
    assert read(node, "audit") == numbered(range(tail))


def test_any_bytes_pass_through(node, log):
    lines = b"\xff\xfe\0\n\n\r\n\xef\xbb\xbf \xc3\n" + b"\n" * 70_000 + b"no end of line"
    append(node, log, lines)
    assert read(node, log) == lines + b"\n"
    assert node.run("log", "append", log) == "Appended nothing.\n"


def test_an_oversized_line_is_refused_whole(node, log):
    largest = b"y" * (16 * MIB) + b"\n"
    done = pipe(node, "append", log, data=b"a\n" + largest + b"y" + largest + b"b\n")
    assert done.returncode == 1
    assert b"after 2 lines had been appended: line 3 is longer than 16 MiB" in done.stderr
    assert read(node, log) == b"a\n" + largest


def test_reading_from_a_position(node, log):
    append(node, log, b"a\nb\nc\nd\n")
    assert read(node, log, "--from", 2, "--positions") == b"2\tc\n3\td\n"
    assert read(node, log, "--from", 2, "--reverse") == b"c\nb\na\n"
    assert read(node, log, "--from", 4) == b""
    assert "tail is at position 4" in node.refusal("log", "read", log, "--from", 5)
    assert "tail is at position 4" in node.refusal("log", "trim", log, "--before", 5)
    assert node.run("log", "trim", log, "--before", 2) == f"Log {log} begins at position 2.\n"
    assert "trimmed; the next valid one is 2" in node.refusal("log", "read", log, "--from", 1)
    assert (read(node, log), read(node, log, "--reverse")) == (b"c\nd\n", b"d\nc\n")


def test_a_follower_outlasts_a_restart_and_a_slow_writers_lines_do_not_wait(start_node):
    node = start_node()
    node.run("log", "create", "audit")
    with start(node, "read", "audit", "--follow", stdout=subprocess.PIPE) as follower:
        try:
            for number in range(2):
                with start(node, "append", "audit", stdin=subprocess.PIPE, bufsize=0) as writer:
                    writer.stdin.write(b"%d\nhalf" % number)
                    assert follower.stdout.readline() == b"%d\n" % number
                assert follower.stdout.readline() == b"half\n"
                node.kill()
                node.serve()
            node.run("log", "delete", "audit")
            assert follower.wait(timeout=30) == 1
        finally:
            follower.kill()


def test_taking_a_log_fences_the_other_writer(node, log):
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE, "bufsize": 0}
    with start(node, "append", log, "--take", **pipes) as first:
        first.stdin.write(b"first\n")
        wait_for(lambda: info(node, log)["tail"] == 1, "the first line")
        assert b"--take takes it over" in pipe(node, "append", log, data=b"no\n").stderr
        assert pipe(node, "append", log, "--take", data=b"second\n").returncode == 0
        assert b"another writer has taken the log" in first.communicate(b"late\n")[1]
    append(node, log, b"anyone\n")
    assert read(node, log) == b"first\nsecond\nanyone\n"


def test_older_parts_go_to_the_logs_pool_and_the_space_comes_back(start_node):
    node, lines = start_node(), numbered(range(200_000))

    def cold():
        return node.status()["pools"][1]["used_bytes"]

    node.run("pool", "create", "cold", "--coding", "3+1")
    node.run("log", "create", "audit", "--pool", "cold")
    append(node, "audit", lines)
    wait_for(lambda: cold() > len(lines), "the tail to be sealed")
    assert read(node, "audit") == lines

    node.run("log", "trim", "audit", "--keep-size", "1MB", "--always")
    kept = read(node, "audit")
    assert lines.endswith(kept) and 999_880 < len(kept) - kept.count(b"\n") <= 1_000_000
    wait_for(lambda: cold() < 4 * MIB, "the space")
    append(node, "audit", lines)
    wait_for(lambda: info(node, "audit")["first"] > 380_000, "the cluster to trim")
    node.run("log", "trim", "audit", "--keep-age", "1s", "--always")
    wait_for(lambda: cold() == 0 and read(node, "audit") == b"", "the rest to expire")
    node.run("log", "trim", "audit", "--never")
    assert info(node, "audit") | {"appended_bytes": 0} == {
        "name": "audit",
        "first": 400_000,
        "tail": 400_000,
        "appended_bytes": 0,
        "pool": "cold",
        "keep_seconds": None,
        "keep_bytes": None,
        "taken": False,
    }


def test_a_reader_that_leaves_early_is_no_error(node, log):
    append(node, log, numbered(range(50_000)))
    with start(node, "read", log, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as reader:
        reader.stdout.readline()
        reader.stdout.close()
        assert reader.stderr.read() == b""
    assert reader.returncode == 0


def test_names_and_namespaces(node, log):
    assert f"log {log}: a log of that name exists" in node.refusal("log", "create", log)
    assert "no such log" in node.refusal("log", "read", log, "--namespace", "other")
    assert "1 to 255 bytes" in node.refusal("log", "create", "x" * 256)
    assert "1 to 64 ASCII" in node.refusal("log", "list", "--namespace", "a/b")
    assert "no pool warm" in node.refusal("log", "create", "new", "--pool", "warm")
    node.run("log", "trim", log, "--keep-age", "90d", "--always")
    assert " 90days " in node.run("log", "list", log)
    assert log in node.run("log", "list")
    node.run("log", "delete", log)
    assert log not in node.run("log", "list")
    assert "no such log" in node.refusal("log", "delete", log)
