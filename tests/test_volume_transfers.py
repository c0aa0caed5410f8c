"""Raw images and diffs, in and out."""

import random
import subprocess

import pytest

from disks import Session, allocated, assert_same, io, sparse_image
from harness import BINARY, MIB, wait_for


def piped(node, *args, data=b""):
    command = [BINARY, "volume", *map(str, args)]
    return subprocess.run(command, env=node.env, input=data, capture_output=True, timeout=60)


def names(node):
    return [volume["name"] for volume in node.report("volume", "list")]


def snapshots(node, name):
    return [snapshot["name"] for snapshot in node.report("volume", "info", name)["snapshots"]]


@pytest.fixture
def other(start_node):
    """A second cluster."""
    return start_node(drives=3, drive_size="128MiB")


def test_an_image_keeps_its_holes_in_and_out(node, tmp_path):
    image, back = sparse_image(tmp_path / "image", 3000 * MIB + 7), tmp_path / "back"
    node.run("volume", "import", image, "holey")
    with Session(node.nbd("holey")) as session:
        node.run("volume", "export", "holey", back)
        session.run("write 0 1")
    assert_same(image, back)
    assert back.stat().st_size == image.stat().st_size
    assert allocated(back) <= allocated(image) < 20 * MIB
    assert node.report("volume", "info", "holey")["used_bytes"] < 20 * MIB
    assert snapshots(node, "holey") == []

    assert "exists" in node.refusal("volume", "import", image, "holey")
    assert "no such snapshot" in node.refusal("volume", "export", "holey@none", back)
    assert_same(image, back)
    assert "No such file" in node.refusal("volume", "import", tmp_path / "none", "none")


def test_an_image_goes_through_pipes(node):
    data = bytes(5000) + random.Random(0).randbytes(5 * MIB)
    assert b"--size" in piped(node, "import", "-", "piped", data=data).stderr
    assert b"larger" in piped(node, "import", "-", "piped", "--size=5MiB", data=data).stderr
    assert b"ended after" in piped(node, "import", "-", "piped", "--size=6MiB", data=data).stderr
    data = data.ljust(14 * MIB, b"\0")
    assert piped(node, "import", "-", "piped", "--size=14MiB", data=data).returncode == 0
    same = piped(node, "export", "piped", "-").stdout == data
    assert same


def test_a_chain_of_diffs_rebuilds_a_volume_on_a_second_cluster(node, other, tmp_path):
    node.run("volume", "import", sparse_image(tmp_path / "image", 70 * MIB), "source")
    days = {
        "mon": ("70MiB", ["read 0 1"]),
        "tue": ("70MiB", ["write -P 1 1000 3", "discard 8M 30M", "write -P 2 63M 2M"]),
        "wed": ("200MiB", ["write -P 3 199M 1M", "write -z 63M 5000"]),
        "thu": ("64000000", ["write -P 4 0 4k"]),
        "fri": ("200MiB", ["read -P 0 199M 1M"]),
    }
    base, sizes = [], {}
    for day, (size, commands) in days.items():
        node.run("volume", "resize", "source", "--size", size, "--shrink")
        io(node.nbd("source"), *commands)
        node.run("volume", "snapshot", f"source@{day}")
        node.run("volume", "export-diff", f"source@{day}", tmp_path / day, *base)
        other.run("volume", "import-diff", tmp_path / day, "copy")
        base, sizes[day] = ["--from", day], (tmp_path / day).stat().st_size
    assert sizes["tue"] < 2 * MIB + 10_000 and sizes["thu"] < 5000 and sizes["fri"] < 200
    other.kill()
    other.serve()
    assert_same(node.nbd("source"), other.nbd("copy"))
    for day in days:
        assert_same(node.nbd(f"source@{day}"), other.nbd(f"copy@{day}"))
    ours, theirs = node.report("volume", "info", "source"), other.report("volume", "info", "copy")
    assert ours["snapshots"] == theirs["snapshots"]


def test_a_bad_diff_leaves_the_volume_as_it_was(node, other):
    node.run("volume", "create", "origin", "--size", "40MiB")
    for number, name in enumerate("abc"):
        io(node.nbd("origin"), f"write -P {number + 1} {number}M 20M")
        node.run("volume", "snapshot", f"origin@{name}")
    whole = piped(node, "export-diff", "origin@a", "-").stdout
    diff = piped(node, "export-diff", "origin@b", "-", "--from=a").stdout
    later = piped(node, "export-diff", "origin@c", "-", "--from=origin@b").stdout
    assert b"cut short" in piped(other, "import-diff", "-", "copy", data=whole[:-1]).stderr
    assert names(other) == []
    assert piped(other, "import-diff", "-", "copy", data=whole).returncode == 0

    def assert_as_it_was():
        assert_same(node.nbd("origin@a"), other.nbd("copy"))
        assert snapshots(other, "copy") == ["a"]

    for data, why in [
        (diff[: 15 * MIB], b"cut short"),
        (diff[:-1], b"cut short"),
        (diff[: 18 * MIB] + b"?" + diff[18 * MIB + 1 :], b"damaged"),
        (diff + b"\n", b"damaged"),
        (later, b"starts from snapshot b"),
        (whole, b"exists"),
        (b"hello, world", b"not a diff"),
        (diff[:8] + b"\x09" + diff[9:], b"version 9"),
    ]:
        done = piped(other, "import-diff", "-", "copy", data=data)
        assert done.returncode == 1 and why in done.stderr, done.stderr
        assert_as_it_was()

    command = [BINARY, "volume", "import-diff", "-", "copy"]
    with subprocess.Popen(command, env=other.env, stdin=subprocess.PIPE) as importing:
        before = other.steady_total("written_bytes")
        importing.stdin.write(diff[:-1])
        wait_for(lambda: other.total("written_bytes") > before + 10 * MIB, "a part of it")
        other.kill()
    other.serve()
    assert_as_it_was()

    io(other.nbd("copy"), "write 39M 1")
    assert b"--force" in piped(other, "import-diff", "-", "copy", data=diff).stderr
    assert piped(other, "import-diff", "-", "copy", "--force", data=diff).returncode == 0
    assert_same(node.nbd("origin@b"), other.nbd("copy"))
