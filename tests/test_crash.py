"""What was acknowledged outlives the process."""

import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from botocore.exceptions import BotoCoreError

from harness import MIB, wait_for
from workload import BUCKET, content, listing

WRITERS = 8
STEPS_MAX = 400
SIZES = [100, 4096, 9000, 0, 70_000, 300, MIB + 1, 2000]


class Writer:
    """Creates, overwrites and deletes its own keys, until a request fails."""

    def __init__(self, name):
        self.name = name
        self.acknowledged = {}  # key: (seed, size), or None once deleted
        self.in_doubt = {}
        self.steps = 0

    def run(self, s3):
        for step in range(STEPS_MAX):
            key = f"{self.name}/{step if step % 3 else step % 4}"
            value = None if step % 15 == 12 else (f"{key}@{step}", SIZES[step % len(SIZES)])
            self.in_doubt = {key: value}
            try:
                if value:
                    s3.put_object(Bucket=BUCKET, Key=key, Body=content(*value))
                else:
                    s3.delete_object(Bucket=BUCKET, Key=key)
            except BotoCoreError:
                return
            self.acknowledged[key] = value
            self.in_doubt = {}
            self.steps += 1

    def check(self, s3, listed):
        for key in self.acknowledged | self.in_doubt:
            try:
                found = s3.get_object(Bucket=BUCKET, Key=key)["Body"].read()
            except s3.exceptions.NoSuchKey:
                found = None
            old = self.acknowledged.get(key)
            allowed = [old, self.in_doubt.get(key, old)]
            matches = [value for value in allowed if found == (value and content(*value))]
            assert matches, f"{key} is none of {allowed}"
            assert listed.get(key) == (None if found is None else len(found)), key
            # Once read, a write that was in doubt may not change its mind.
            self.acknowledged[key] = matches[0]
        self.in_doubt = {}


def interrupt_under_load(node, name, interrupt):
    writers = [Writer(f"{name}-{i}") for i in range(WRITERS)]
    s3 = node.client_without_retries()
    with ThreadPoolExecutor(WRITERS) as pool:
        runs = [pool.submit(writer.run, s3) for writer in writers]
        try:
            wait_for(
                lambda: min(w.steps for w in writers) >= 20 or any(run.done() for run in runs),
                "the load to get going",
            )
            early = [run.exception() for run in runs if run.done()]
        finally:
            interrupt()
    assert not early, "a writer ended before the node did"
    for run in runs:
        run.result()
    return writers


def check_all(node, writers):
    s3 = node.client_without_retries()
    listed = listing(s3)
    for writer in writers:
        writer.check(s3, listed)
    assert set(listed) <= {key for writer in writers for key in writer.acknowledged}


@pytest.mark.parametrize("lost", [(), (1, 4)], ids=["all drives", "then two drives deleted"])
def test_kill_9_under_load_loses_nothing_acknowledged(start_node, lost):
    node = start_node(drive_size="512MiB")
    node.client().create_bucket(Bucket=BUCKET)
    writers = []
    for crash in range(3):
        writers += interrupt_under_load(node, f"crash{crash}", node.kill)
        if crash == 2:
            for index in lost:
                node.drive(index).unlink()
        node.serve()
        check_all(node, writers)
        node.wait_for_health("degraded" if lost and crash == 2 else "ok")


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGINT], ids=lambda how: how.name)
def test_a_signal_under_load_stops_the_node_cleanly(start_node, how):
    node = start_node(drive_size="512MiB")
    node.client().create_bucket(Bucket=BUCKET)
    writers = interrupt_under_load(node, "load", lambda: node.stop(how))
    node.serve()
    check_all(node, writers)
    node.wait_for_health("ok")
