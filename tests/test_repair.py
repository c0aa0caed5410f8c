"""Damage and lost drives are hidden from readers, and then made good."""

import os
import pty
import random
import subprocess
from pathlib import Path

import pytest

from harness import BINARY, MIB, wait_for
from workload import (
    BUCKET,
    assert_holds_exactly,
    content,
    error_of,
    fill,
    pieces,
    put_objects,
    wait_for_coding,
)

SECTOR = 4096
LARGE = "first/9"


def scatter(path, seed, spots=150):
    """Writes random bytes into sectors that are in use."""
    rng, blank, used = random.Random(seed), bytes(SECTOR), []
    with path.open("r+b") as drive:
        while sector := drive.read(SECTOR):
            if sector != blank:
                used.append(drive.tell() - SECTOR)
        for sector in rng.sample(used, spots):
            noise = rng.randbytes(rng.randint(1, 500))
            os.pwrite(drive.fileno(), noise, sector + rng.randrange(SECTOR - len(noise)))
        os.fsync(drive.fileno())


def damage(path, stored):
    """Changes a byte wherever the drive holds `stored`, and says how often that was."""
    with path.open("r+b") as drive:
        data, at, count = drive.read(), -1, 0
        while (at := data.find(stored, at + 1)) >= 0:
            os.pwrite(drive.fileno(), bytes([stored[0] ^ 0xFF]), at)
            count += 1
        os.fsync(drive.fileno())
    return count


@pytest.mark.parametrize("stopped", [False, True], ids=["while running", "while stopped"])
def test_rot_on_two_drives_is_invisible_and_one_scrub_mends_it(start_node, stopped):
    node = start_node(drive_size="128MiB")
    objects = fill(node)
    objects |= put_objects(node.client_without_retries(), "more", sizes=[3000] * 300, small=100)

    def rot(seed):
        if stopped:
            node.stop()
        for index in (1, 4):
            scatter(node.drive(index), f"{seed}/{index}")
        if stopped:
            node.serve()

    rot("for the readers")
    assert_holds_exactly(node, objects)
    rot("for the scrub")
    report = node.report("scrub", "--wait")
    assert report["checked_bytes"] > sum(objects.values())
    assert report["lost"] == 0
    # A start does some of the mending itself.
    assert stopped or report["found"] > 0
    node.wait_for_health("ok", seconds=5)
    node.restart_without(0, 3)
    assert_holds_exactly(node, objects)


def test_locate_shows_damage_and_a_read_mends_it(start_node):
    node = start_node(drive_size="128MiB")
    objects = fill(node)
    first = node.report("locate", f"{BUCKET}/{LARGE}")["chunks"][0]["fragments"][0]
    assert damage(Path(first["drive"]), content(LARGE, objects[LARGE])[1000:1032])
    assert [p for p in pieces(node, LARGE) if p["state"] != "ok"] == [first | {"state": "damaged"}]
    assert_holds_exactly(node, objects)
    wait_for_coding(node, LARGE, "4+2")
    node.wait_for_health("ok")
    assert node.report("scrub", "--wait")["found"] == 0


def test_a_scrub_fails_if_data_is_lost_and_removes_nothing(start_node):
    node = start_node(drive_size="128MiB")
    objects = fill(node)
    data = content(LARGE, objects[LARGE])
    fragments = node.report("locate", f"{BUCKET}/{LARGE}")["chunks"][0]["fragments"]
    for piece in fragments[:3]:
        start = piece["position"] * MIB + 1000
        assert damage(Path(piece["drive"]), data[start : start + 32])
    assert "data was lost" in node.refusal("scrub", "--wait")
    assert node.status()["last_scrub"]["lost"] == 1
    assert node.status()["health"] != "ok"
    s3 = node.client_without_retries()
    assert error_of(s3.get_object, Key=LARGE) == (500, "InternalError")
    intact = s3.get_object(Bucket=BUCKET, Key=LARGE, Range=f"bytes={3 * MIB}-")["Body"].read()
    assert intact == data[3 * MIB :]

    s3.delete_object(Bucket=BUCKET, Key=LARGE)
    del objects[LARGE]
    assert node.report("scrub", "--wait")["lost"] == 0
    node.wait_for_health("ok")
    assert_holds_exactly(node, objects)


def test_scrubs_run_on_a_schedule(start_node):
    node = start_node(drive_size="128MiB", scrub_interval="1s")
    stored = sum(fill(node).values())

    def checked():
        return (node.status()["last_scrub"] or {"checked_bytes": 0})["checked_bytes"]

    wait_for(lambda: checked() > stored, "a scrub")
    assert "Last scrub: " in node.run("status")


def test_the_progress_bar_is_for_terminals_only(node):
    fill(node)
    ours, theirs = pty.openpty()
    with os.fdopen(ours, "rb", 0) as screen, os.fdopen(theirs, "wb", 0) as terminal:
        options = {"env": node.env | {"TERM": "xterm"}, "timeout": 60, "check": True}
        subprocess.run([BINARY, "scrub", "--wait"], stdout=terminal, stderr=terminal, **options)
        shown = b""
        while b"Scrubbed" not in shown:
            shown += screen.read(65536)
    assert b"%" in shown
    assert not subprocess.run([BINARY, "scrub", "--wait"], capture_output=True, **options).stderr


def test_a_lost_drive_of_seven_is_rebuilt_and_two_more_may_go(start_node):
    node = start_node(drives=7, drive_size="128MiB", rebuild_after="1s")
    objects = fill(node)
    objects |= put_objects(node.client_without_retries(), "more", sizes=[300_000] * 40)
    node.drive(2).unlink()
    node.wait_for_health("degraded")
    assert_holds_exactly(node, objects)
    node.wait_until_settled()
    assert [drive["role"] for drive in node.status()["drives"]].count("lost") == 1
    assert {piece["state"] for piece in pieces(node, LARGE)} == {"ok"}
    node.restart_without(0, 5)
    assert_holds_exactly(node, objects)


@pytest.mark.parametrize("rebuild_after", ["1h", "100ms"])
def test_narrow_stripes_are_widened_when_the_drives_are_back(start_node, rebuild_after):
    node = start_node(drive_size="128MiB", rebuild_after=rebuild_after)
    node.stop()
    for index in (0, 1):
        node.drive(index).rename(node.dir / f"away{index}")
    node.serve()
    objects = fill(node)
    assert node.report("locate", f"{BUCKET}/{LARGE}")["chunks"][0]["coding"] == "3+1"
    assert node.status()["health"] == "degraded"

    for index in (0, 1):
        (node.dir / f"away{index}").rename(node.drive(index))
    node.wait_for_health("ok")
    assert {c["coding"] for c in node.report("locate", f"{BUCKET}/{LARGE}")["chunks"]} == {"4+2"}
    node.restart_without(2, 3)
    assert_holds_exactly(node, objects)


def test_locate(start_node):
    node = start_node(drive_size="128MiB")
    fill(node)
    names = {str(node.drive(index)) for index in range(6)}
    location = node.report("locate", f"s3://{BUCKET}/{LARGE}")
    assert len({copy["drive"] for copy in location["copies"]} & names) == 3
    assert location["chunks_total"] == 2
    assert [chunk["bytes"] for chunk in location["chunks"]] == [4 * MIB, MIB + 3]
    for chunk in location["chunks"]:
        assert (chunk["pool"], chunk["coding"]) == ("default", "4+2")
        assert [piece["position"] for piece in chunk["fragments"]] == list(range(6))
        assert {piece["drive"] for piece in chunk["fragments"]} == names
    assert {piece["state"] for piece in pieces(node, LARGE)} == {"ok"}
    assert "Chunk 1: 1.0 MiB, 4+2 in pool default" in node.run("locate", f"{BUCKET}/{LARGE}")
    assert "no chunks" in node.run("locate", f"{BUCKET}/first/2")
    for wrong, message in [
        (f"{BUCKET}/nothing", "data/nothing does not exist"),
        ("nowhere/key", "bucket does not exist"),
        (f"{BUCKET}/{'k' * 3000}", "1024 bytes"),
        (BUCKET, "a slash"),
    ]:
        assert message in node.refusal("locate", wrong)

    node.drive(3).unlink()
    node.wait_for_health("degraded")
    assert {piece["state"] for piece in pieces(node, LARGE)} == {"ok", "unreachable"}
