"""Six drives serve with any two gone, and say so plainly with three gone."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import MIB, wait_for
from workload import BUCKET, assert_holds_exactly, error_of, fill, put_objects


def away(node, index):
    return node.dir / f"away{index}"


def take_away(node, indexes):
    for index in indexes:
        node.drive(index).rename(away(node, index))


def bring_back(node, indexes):
    for index in indexes:
        away(node, index).rename(node.drive(index))


def drives_with_problems(node):
    return {drive["name"] for drive in node.status()["drives"] if drive["problem"]}


def assert_refuses_everything(node, objects):
    s3 = node.client_without_retries()
    calls = [(s3.get_object, {"Key": key}) for key in objects]
    calls += [(s3.head_object, {"Key": key}) for key in list(objects)[:10]]
    calls += [
        (s3.get_object, {"Key": "never written"}),
        (s3.list_objects, {}),
        (s3.list_objects_v2, {}),
        (s3.put_object, {"Key": "refused/small", "Body": b"small"}),
        (s3.put_object, {"Key": "refused/large", "Body": bytes(2 * MIB)}),
    ]
    # All at once, as each may wait out a failover first.
    with ThreadPoolExecutor(len(calls)) as pool:
        statuses = list(pool.map(lambda call: error_of(call[0], **call[1])[0], calls))
    assert statuses == [503] * len(calls)
    assert node.status()["health"] == "unavailable"
    assert node.admin("/readyz")[0] == 503
    assert node.admin("/healthz")[0] == 200
    assert 'scree_health{state="unavailable"} 1' in node.admin("/metrics")[1]


@pytest.mark.parametrize("pair", list(itertools.combinations(range(6), 2)), ids=str)
def test_any_two_drives_may_be_deleted(start_node, pair):
    node = start_node(drive_size="128MiB")
    objects = fill(node)
    node.kill()
    for index in pair:
        node.drive(index).unlink()
    node.serve()

    assert_holds_exactly(node, objects)
    objects |= put_objects(node.client_without_retries(), "degraded")
    assert_holds_exactly(node, objects)
    assert node.status()["health"] == "degraded"
    assert drives_with_problems(node) == {str(node.drive(index)) for index in pair}


def test_drives_deleted_under_a_running_node(start_node):
    node = start_node()
    objects = fill(node)
    for index in (0, 3):
        node.drive(index).unlink()
        name = str(node.drive(index))
        wait_for(lambda name=name: name in drives_with_problems(node), "the node to notice", 10)
        assert name in node.log()
        objects |= put_objects(node.client_without_retries(), f"without{index}")
        assert_holds_exactly(node, objects)
        assert node.status()["health"] == "degraded"
    node.kill()
    node.serve()
    assert_holds_exactly(node, objects)


def test_a_write_with_two_drives_gone_survives_a_third_loss(start_node):
    node = start_node()
    objects = fill(node)
    node.stop()
    take_away(node, [0, 1])
    node.serve()
    objects |= put_objects(node.client_without_retries(), "degraded")
    node.kill()
    bring_back(node, [0, 1])
    node.drive(2).unlink()
    node.serve()
    assert_holds_exactly(node, objects)


def test_returning_drives_bring_back_nothing_old(start_node):
    node = start_node()
    objects = fill(node)
    node.stop()
    take_away(node, [2, 5])
    node.serve()
    s3 = node.client_without_retries()
    for key in list(objects)[::2]:
        s3.delete_object(Bucket=BUCKET, Key=key)
        del objects[key]
    objects |= put_objects(s3, "first", sizes=[7, 9, 11, 2 * MIB], small=0)
    node.stop()
    bring_back(node, [2, 5])
    node.serve()
    assert_holds_exactly(node, objects)
    assert drives_with_problems(node) == set()
    node.wait_for_health("ok")


@pytest.mark.parametrize("restart", [True, False], ids=["restarted", "left running"])
def test_three_drives_gone_at_the_start_and_back(start_node, restart):
    node = start_node()
    objects = fill(node)
    node.kill()
    take_away(node, [0, 2, 4])
    node.serve(ready=False)
    wait_for(lambda: len(drives_with_problems(node)) == 3, "the drives to be missed")
    wait_for(lambda: int(node.pid_path.read_text()) == node.process.pid, "the pid file")
    assert_refuses_everything(node, objects)

    if restart:
        node.stop()
    bring_back(node, [0, 2, 4])
    if restart:
        node.serve()
    node.wait_for_health("ok")
    assert node.admin("/readyz")[0] == 200
    assert_holds_exactly(node, objects)
    objects |= put_objects(node.client_without_retries(), "after")
    assert_holds_exactly(node, objects)


def test_three_drives_gone_under_a_running_node_and_back(start_node):
    node = start_node()
    objects = fill(node)
    gone = [1, 2, 3]
    # The open handles keep the contents of the deleted files.
    handles = {index: node.drive(index).open("rb") for index in gone}
    for index in gone:
        node.drive(index).unlink()
    wait_for(lambda: len(drives_with_problems(node)) == 3, "the node to notice", 10)
    node.wait_for_health("unavailable")
    assert_refuses_everything(node, objects)

    for index, handle in handles.items():
        with handle:
            away(node, index).write_bytes(handle.read())
    bring_back(node, gone)
    node.wait_for_health("ok")
    assert_holds_exactly(node, objects)


def test_a_missing_drive_is_reported_and_never_created_again(start_node):
    node = start_node()
    objects = fill(node)
    node.stop()
    node.drive(4).unlink()
    for start in (node.dev, node.serve):
        start()
        objects |= put_objects(node.client_without_retries(), start.__name__)
        assert_holds_exactly(node, objects)
        assert any("drive4" in line and "missing" in line for line in node.log().splitlines())
        node.stop()
        assert not node.drive(4).exists()
