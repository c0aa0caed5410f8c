"""Adding, draining and replacing drives while serving."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import MIB, wait_for
from workload import BUCKET, assert_holds_exactly, content, digest, fill, put_objects


def loaded(start_node, drives=6):
    node = start_node(drives=drives, drive_size="128MiB")
    objects = fill(node)
    return node, objects | put_objects(node.client_without_retries(), "more", [256 << 10] * 200)


def listed(node):
    return {drive["name"]: drive for drive in node.report("drive", "list")}


def blank(path, size=128 * MIB):
    with path.open("wb") as file:
        file.truncate(size)
    return path


@pytest.mark.parametrize("size", [128, 96], ids=["as large", "smaller"])
def test_only_its_share_moves_to_an_added_drive(start_node, size):
    node, objects = loaded(start_node, drives=7)
    with node.config_path.open("a") as config:
        config.write("# Ask Kim before changing this.\n")
    used, written = node.steady_total("used_bytes"), node.total("written_bytes")
    assert used > 1.5 * sum(objects.values())

    node.run("drive", "add", "node0/drive7", "--size", f"{size}MiB", cwd=node.dir)
    assert_holds_exactly(node, objects)
    share = used * size / (7 * 128 + size)
    name = str(node.drive(7))
    wait_for(lambda: listed(node)[name]["used_bytes"] > share / 2, "the drive to fill")
    node.wait_until_settled()
    assert listed(node)[name]["used_bytes"] < 1.5 * share
    assert node.total("written_bytes") - written < 2 * share + 16 * MIB
    wait_for(lambda: node.total("used_bytes") < 1.05 * used, "the old places to be freed")
    assert node.config["drives"][-1] == "drive7"
    assert "# Ask Kim" in node.config_path.read_text()

    node.stop()
    node.dev()
    node.wait_for_health("ok")
    assert listed(node)[name]["state"] == "up"
    node.restart_without(0, 1)
    assert_holds_exactly(node, objects)


def test_a_crash_in_the_middle_of_an_addition_loses_nothing(start_node):
    node, objects = loaded(start_node)
    node.run("drive", "add", blank(node.drive(6)))
    node.kill()
    node.serve()
    assert_holds_exactly(node, objects)
    wait_for(lambda: listed(node)[str(node.drive(6))]["used_bytes"] > 4 * MIB, "the drive to fill")
    node.wait_until_settled()
    node.restart_without(2, 3)
    assert_holds_exactly(node, objects)


def test_an_addition_that_stopped_half_way_can_be_run_again(start_node):
    node = start_node(drive_size="128MiB")
    objects = fill(node)
    command = ["drive", "add", node.drive(6), "--size", "128MiB"]
    text, drives = node.config_path.read_text(), node.config["drives"]
    node.config_path.write_text(text + "half_typed: key\n")
    assert "by hand" in node.refusal(*command)

    # Formatted and listed, as a crash before the last step leaves it.
    node.kill()
    node.config_path.write_text(text)
    node.configure(drives=[*drives, "drive6"])
    node.serve()
    node.run(*command)
    assert node.config["drives"] == [*drives, "drive6"]
    wait_for(lambda: listed(node)[str(node.drive(6))]["role"] == "member", "the drive to join")
    node.wait_until_settled()
    assert len(node.status()["drives"]) == 7
    assert_holds_exactly(node, objects)


def test_only_a_blank_drive_is_added(start_node):
    node, other = start_node(drive_size="128MiB"), start_node(drives=1, drive_size="128MiB")
    other.stop()
    notes = node.dir / "notes"
    notes.write_bytes(content("notes", MIB) * 128)
    before = [digest(path) for path in (notes, other.drive(0), node.config_path)]
    for arguments, message in [
        (["add", notes], "other data"),
        (["add", notes, "--size", "128MiB"], "other data"),
        (["add", notes, "--size", "1GiB"], "leave out --size"),
        (["add", other.drive(0)], "another cluster"),
        (["add", node.drive(0)], str(node.drive(0))),
        (["add", node.drive(6)], "missing"),
        (["add", node.drive(6), "--size", "1MiB"], "small"),
        (["add", node.drive(6), "--class", "tape"], "hdd"),
        (["replace", node.drive(0), notes], "other data"),
        (["replace", node.drive(9), blank(node.drive(7))], str(node.drive(9))),
        (["drain", node.drive(9)], str(node.drive(9))),
    ]:
        assert message in node.refusal("drive", *arguments), arguments
    assert [digest(path) for path in (notes, other.drive(0), node.config_path)] == before
    assert not node.drive(6).exists()
    assert not node.drive(7).read_bytes().strip(b"\0")
    assert len(listed(node)) == 6 and node.status()["health"] == "ok"


def test_a_drained_drive_is_no_longer_needed(start_node):
    node, objects = loaded(start_node, drives=7)
    with ThreadPoolExecutor(1) as pool:
        writes = pool.submit(put_objects, node.client_without_retries(), "meanwhile")
        node.run("drive", "drain", "../node0/drive3", "--wait", cwd=node.dir / "node0")
    objects |= writes.result()
    assert listed(node)[str(node.drive(3))]["state"] == "drained"
    assert "drive3" not in node.config["drives"]

    node.kill()
    node.drive(3).unlink()
    node.dev()
    node.wait_for_health("ok")
    assert len(listed(node)) == 6
    node.restart_without(0, 6)
    assert_holds_exactly(node, objects)


def test_a_drained_drive_that_another_program_took_over_is_not_added_again(start_node):
    node = start_node(drives=7, drive_size="128MiB")
    node.run("drive", "drain", node.drive(0), "--wait")
    node.restart()
    # It leaves the superblock's last copy standing.
    with node.drive(0).open("r+b") as file:
        file.write(content("a volume's header", MIB))
    before = digest(node.drive(0))
    assert "other data" in node.refusal("drive", "add", node.drive(0))
    assert digest(node.drive(0)) == before


def test_a_drain_goes_on_after_a_crash_and_the_path_can_be_used_again(start_node):
    node, objects = loaded(start_node, drives=7)
    node.run("drive", "drain", listed(node)[str(node.drive(0))]["uuid"])
    node.kill()
    node.serve()
    wait_for(lambda: "drive0" not in node.config["drives"], "the drive to be unlisted")
    node.drive(0).unlink()
    node.wait_until_settled()
    assert_holds_exactly(node, objects)

    node.run("drive", "add", node.drive(0), "--size", "128MiB")
    node.restart()
    assert "drive0" in node.config["drives"]
    node.wait_until_settled()
    assert_holds_exactly(node, objects)


def test_a_drain_that_leaves_too_few_drives_is_refused_with_the_numbers(node):
    message = node.refusal("drive", "drain", node.drive(0))
    assert "4+2" in message and re.search(r"\b5\b", message), message
    assert {drive["role"] for drive in listed(node).values()} == {"member"}


def test_a_drain_that_leaves_too_little_room_is_refused_with_the_numbers(start_node):
    node = start_node(drives=2, drive_size="256MiB")
    node.client().create_bucket(Bucket=BUCKET)
    objects = put_objects(node.client_without_retries(), "bulk", [4 * MIB] * 35, small=0)
    node.run("drive", "add", node.drive(2), "--size", "96MiB")
    wait_for(lambda: node.total("used_bytes") > 280 * MIB, "the figures")
    message = node.refusal("drive", "drain", node.drive(0))
    assert len(re.findall(r"\d ?(?:[KMG]iB|bytes)", message)) >= 2, message
    assert {drive["role"] for drive in listed(node).values()} == {"member"}
    assert_holds_exactly(node, objects)


@pytest.mark.parametrize("old", ["working", "lost", "lost before the start", "at the same path"])
def test_a_drive_of_six_is_replaced(start_node, old):
    node, objects = loaded(start_node)
    if old == "lost before the start":
        node.restart_without(2)
    elif old != "working":
        node.drive(2).unlink()
        node.wait_for_health("degraded")
    new = blank(node.drive(2 if old == "at the same path" else 6))
    node.run("drive", "replace", node.drive(2), new, "--wait")
    assert set(node.config["drives"]) == {f"drive{i}" for i in (0, 1, 3, 4, 5)} | {new.name}
    node.wait_for_health("ok", seconds=5)

    node.restart()
    node.wait_for_health("ok")
    assert [drive["state"] for drive in node.status()["drives"]] == ["up"] * 6
    node.restart_without(0, 4)
    assert_holds_exactly(node, objects)
