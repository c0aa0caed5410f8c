"""The `polling` key. A polled drive needs NVMe, so appliance/test_old_machine.py has that."""

from pathlib import Path

from harness import MIB
from workload import content


def test_a_node_that_polls_keeps_its_objects_and_says_what_it_cannot_poll(start_node):
    node = start_node(cores=1, polling=["drives", "submissions", "network"])
    names = [path.read_text() for path in Path(f"/proc/{node.process.pid}/task").glob("*/comm")]
    assert sum(name.startswith("iou-sqp") for name in names) == 1
    assert node.log().count("is not polled") == 6
    s3, sizes = node.client(), [100, 100_000, 9 * MIB]
    s3.create_bucket(Bucket="polled")
    for size in sizes:
        s3.put_object(Bucket="polled", Key=str(size), Body=content("polled", size))
    node.run("bench", "s3", "--size=1KiB", "--connections=1500", "--objects=1", "--duration=300ms")
    node.restart_without(0)
    for size in sizes:
        assert s3.get_object(Bucket="polled", Key=str(size))["Body"].read() == content(
            "polled", size
        )
    node.stop()
