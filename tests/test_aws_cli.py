"""The main job, through the AWS CLI at its default settings."""

import random

from harness import MIB
from workload import content, digest

TREE = {
    "empty": 0,
    "one byte": 1,
    ".hidden": 10,
    "a": 4096,
    "a.d/b/c/d/e/deep": 4097,
    "a.d/empty too": 0,
    "odd/plus+and&amp;=?#.txt": 100,
    "odd/100% sure %2F %20": 65_536,
    "odd/<tag> \"double\" 'single'": 65_537,
    "odd/back\\slash;semi,comma:colon*star": 300_001,
    "odd/ leading and trailing ": 7,
    "odd/tab\there": 8,
    "odd/~tilde`(round)[square]{curly}|^$@!": 9,
    "ünï/çödé 日本語 🪨": MIB,
    "ünï/e\u0301": 11,
    "ünï/\u00e9": 12,
    "long/" + "x" * 200: 13,
    "large/below multipart": 8 * MIB - 1,
    "large/multipart": 21 * MIB + 5,
    # More than one page of a listing.
    **{f"many/{i:04}": i for i in range(1005)},
}


def snapshot(root):
    return {str(p.relative_to(root)): digest(p) for p in root.rglob("*") if p.is_file()}


def test_a_tree_syncs_up_and_down_equal(start_node, tmp_path):
    node = start_node()
    up, down = tmp_path / "up", tmp_path / "down"
    for name, size in TREE.items():
        (up / name).parent.mkdir(parents=True, exist_ok=True)
        (up / name).write_bytes(content(name, size))

    node.aws("s3", "mb", "s3://tree")
    node.aws("s3", "sync", up, "s3://tree/root")
    node.restart()
    node.aws("s3", "sync", "s3://tree/root", down)
    assert len(snapshot(down)) == len(TREE)
    assert snapshot(down) == snapshot(up)

    (up / "a").write_bytes(b"changed")
    (up / "one byte").unlink()
    node.aws("s3", "sync", "--delete", up, "s3://tree/root")
    node.aws("s3", "sync", "--delete", "s3://tree/root", down)
    assert snapshot(down) == snapshot(up)

    node.aws("s3", "rb", "--force", "s3://tree")
    assert node.aws("s3", "ls") == ""


def test_a_2_gib_file_goes_up_and_down_in_bounded_memory(start_node, tmp_path):
    node = start_node(drive_size="1536MiB", cores=2)
    path = tmp_path / "big"
    # An odd length, so that no two parts or stripes hold the same bytes.
    block = random.Random(0).randbytes(16 * MIB + 1)
    with path.open("wb") as file:
        for _ in range(128):
            file.write(block)
        file.truncate(2048 * MIB)
    expected = digest(path)

    node.aws("s3", "mb", "s3://big")
    node.aws("s3", "cp", "--quiet", path, "s3://big/parts")
    node.aws("s3api", "put-object", "--bucket", "big", "--key", "whole", "--body", path)
    path.unlink()

    # Each is read the other way than it was written: in ranges, and in one request.
    node.aws("s3", "cp", "--quiet", "s3://big/whole", path)
    assert digest(path) == expected
    path.unlink()
    node.aws("s3api", "get-object", "--bucket", "big", "--key", "parts", path)
    assert digest(path) == expected
    assert node.peak_memory() < 512 * MIB
