"""Volumes under real NBD clients, and the commands that manage them."""

import json
import uuid

import pytest

from disks import Session, assert_same, io, sparse_image, tool
from harness import MIB, wait_for

TIB = 1 << 40


@pytest.fixture
def disk(node):
    name = f"disk-{uuid.uuid4().hex[:8]}"
    node.run("volume", "create", name, "--size", "100MiB")
    return name


def data_in(target):
    extents = json.loads(tool("nbdinfo", "--map", "--json", target))
    return [(it["offset"], it["length"]) for it in extents if it["type"] == 0]


def test_an_image_compares_equal_after_kill_9_and_the_loss_of_two_drives(start_node, tmp_path):
    node, image = start_node(), sparse_image(tmp_path / "image", 100 * MIB)
    for name in ("converted", "copied"):
        node.run("volume", "create", name, "--size", "100MiB")
    tool("qemu-img", "convert", "-n", "-f", "raw", "-O", "raw", image, node.nbd("converted"))
    tool("nbdcopy", "--connections=4", "--threads=4", image, node.nbd("copied"))
    with Session(node.nbd("copied")) as session:
        # It is still in the journal.
        session.run("write -P 7 12345 6789")
        node.restart_without(0, 3)
    assert_same(image, node.nbd("converted"))
    io(image, "write -P 7 12345 6789")
    tool("nbdcopy", node.nbd("copied"), tmp_path / "back")
    assert_same(image, tmp_path / "back")


def test_fio_verifies_what_it_wrote_on_several_connections(node, disk, tmp_path):
    command = ["fio", "--name=v", "--ioengine=nbd", f"--uri={node.nbd(disk)}", "--rw=randwrite"]
    command += ["--bsrange=512-1m", "--iodepth=16", "--verify=crc32c", "--verify_fatal=1"]
    command += ["--numjobs=4", "--size=25m", "--offset_increment=25m", "--loops=3", "--fsync=50"]
    out = tool(*command, "--group_reporting", "--output-format=json", cwd=tmp_path)
    (job,) = json.loads(out[out.index("{") :])["jobs"]
    assert job["error"] == 0
    assert job["read"]["io_bytes"] == job["write"]["io_bytes"] > 200 * MIB


def test_the_largest_volume_is_thin_and_shows_its_holes(node):
    node.run("volume", "create", "vast", "--size", "64TiB")
    vast, last = node.nbd("vast"), 64 * TIB - 4096
    io(vast, "write -f -P 1 60M 8M", f"write -P 2 {last} 4k", f"write -P 3 {TIB} 64k", "flush")
    io(vast, "discard 61M 1M", "write -z -u 63M 2M", f"read -P 2 {last} 4k", "read -P 0 61M 1M")
    expected = [(60 * MIB, MIB), (62 * MIB, MIB), (65 * MIB, 3 * MIB), (TIB, 65536), (last, 4096)]
    assert data_in(vast) == expected
    used = sum(length for _, length in expected)
    wait_for(lambda: node.report("volume", "info", "vast")["used_bytes"] == used, "the fold")
    assert "64 TiB" in node.refusal("volume", "resize", "vast", "--size", "65TiB")


def test_asking_about_exports_fences_nobody(node, disk):
    with Session(node.nbd(disk)) as session:
        exports = json.loads(tool("nbdinfo", "--list", "--json", node.nbd()))["exports"]
        (export,) = (it for it in exports if it["export-name"] == disk)
        abilities = ["flush", "fua", "trim", "zero", "fast_zero", "multi_conn", "df"]
        assert all(export[f"can_{ability}"] for ability in abilities)
        assert (export["export-size"], export["contexts"]) == (100 * MIB, ["base:allocation"])
        session.run("write 0 4k")
        assert node.report("volume", "info", disk)["attached_at"] == "node0"
        assert "attached at node0" in node.refusal("volume", "delete", disk)
    node.run("volume", "delete", disk)
    assert disk not in node.run("volume", "list")


def test_snapshots_clones_and_rollbacks(node, disk):
    snapshot, clone = f"{disk}@one", f"{disk}-clone"
    with Session(node.nbd(disk)) as session:
        session.run("write -P 1 0 3M")
        session.run("write -P 2 100 50")
        node.run("volume", "snapshot", snapshot)
        session.run("write -P 3 0 8k")
        node.run("volume", "clone", snapshot, clone)
        assert "attached" in node.refusal("volume", "rollback", snapshot)
    as_it_was = ["read -P 1 0 100", "read -P 2 100 50", "read -P 1 4k 1M"]
    io(node.nbd(snapshot), *as_it_was, flags=["--read-only"])
    assert json.loads(tool("nbdinfo", "--json", node.nbd(snapshot)))["exports"][0]["is_read_only"]
    io(node.nbd(disk), "read -P 3 0 8k")
    io(node.nbd(clone), *as_it_was, "write -P 4 2M 4k")
    node.run("volume", "rollback", snapshot)
    assert_same(node.nbd(disk), node.nbd(snapshot))
    assert snapshot in node.run("volume", "info", clone)

    node.run("volume", "delete", snapshot)
    node.run("volume", "delete", disk)
    io(node.nbd(clone), *as_it_was, "read -P 4 2M 4k")
    node.run("volume", "flatten", clone)
    assert node.report("volume", "info", clone)["clone_of"] is None
    io(node.nbd(clone), *as_it_was, "read -P 4 2M 4k")


def test_shrinking_needs_its_flag_and_growing_brings_nothing_back(node, disk):
    io(node.nbd(disk), "write -P 1 0 4M")
    assert "--shrink" in node.refusal("volume", "resize", disk, "--size", "1MiB")
    node.run("volume", "resize", disk, "--size", 1000, "--shrink")
    assert tool("nbdinfo", "--size", node.nbd(disk)).strip() == "1000"
    node.run("volume", "resize", disk, "--size", "1GiB")
    io(node.nbd(disk), "read -P 1 0 1000", "read -P 0 1000 4M")


def test_bad_commands_say_why(node, disk):
    for words, why in [
        (["create", disk, "--size", "1MiB"], "exists"),
        (["create", "a/b", "--size", "1MiB"], "ASCII letters"),
        (["create", "a@b", "--size", "1MiB"], "ASCII letters"),
        (["create", "nothing", "--size", "0"], "from 1 byte"),
        (["create", "lost", "--size", "1MiB", "--pool", "none"], "no pool"),
        (["info", "none"], "no such volume"),
        (["snapshot", disk], "disk@monday"),
        (["snapshot", f"{disk}@"], "ASCII letters"),
        (["delete", f"{disk}@"], "no such snapshot"),
        (["rollback", f"{disk}@none"], "no such snapshot"),
        (["clone", f"{disk}@none", "other"], "no such snapshot"),
    ]:
        assert why in node.refusal("volume", *words)
    assert node.report("volume", "info", disk)["snapshots"] == []


def test_a_full_pool_gives_enospc_takes_trims_and_goes_on(start_node):
    node = start_node(drive_size="128MiB")
    node.run("volume", "create", "disk", "--size", "10GiB")
    with Session(node.nbd("disk")) as session:
        end = 0
        for step in (4 * MIB, 256 << 10):
            while "failed" not in (said := session.ask(f"write -P 1 {end} {step}")):
                end += step
            assert "No space left" in said
        assert end > 0.6 * 4 * 128 * MIB
        for at in range(0, 200 * MIB, MIB):
            session.run(f"discard {at} 768k")
        for at in range(end, end + 64 * MIB, MIB):
            session.run(f"write -P 2 {at} 1M")
        for check in ["-P 0 0 768k", "-P 1 768k 256k", f"-P 1 {end - MIB} 1M", f"-P 2 {end} 64M"]:
            session.run(f"read {check}")
    node.run("volume", "delete", "disk")
    wait_for(lambda: node.total("used_bytes") < 4 * MIB, "the space to come back")
