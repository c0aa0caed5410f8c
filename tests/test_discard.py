"""A block device is told which segments are free."""

from concurrent.futures import ThreadPoolExecutor

from harness import MIB, wait_for
from test_init import blank_files, init_and_serve
from workload import BUCKET, assert_holds_exactly, fill, put_objects


def allocated(files):
    return [path.stat().st_blocks * 512 for path in files]


def test_freed_segments_are_discarded(attach_loop, new_node, tmp_path):
    # A loop device turns a discard into a hole in its file.
    files = blank_files(tmp_path, 6)
    devices = [attach_loop(path, (512, 4096)[i % 2]) for i, path in enumerate(files)]
    node = new_node()
    init_and_serve(node, devices, "--yes")
    s3 = node.client_without_retries()

    # Under 4+2 this is 40 MiB on each drive, with objects that stay on both sides of it.
    kept = fill(node)
    deleted = put_objects(s3, "deleted", [4 * MIB] * 40, small=0)
    kept |= put_objects(s3, "last")
    before = allocated(files)
    assert min(before) >= 40 * MIB

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda key: s3.delete_object(Bucket=BUCKET, Key=key), deleted))

    def shrunk():
        return all(old - new >= 20 * MIB for old, new in zip(before, allocated(files), strict=True))

    wait_for(shrunk, "every file to give back half of what was deleted", 30)
    assert_holds_exactly(node, kept)

    # The discarded segments take new data, and have kept the headers that a start needs.
    kept |= put_objects(s3, "again", [4 * MIB] * 10)
    node.kill()
    node.serve()
    node.wait_for_health("ok")
    assert_holds_exactly(node, kept)
    assert node.total("bad_reads") == 0
    node.stop()
