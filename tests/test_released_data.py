"""What released formats have stored must open in every later release.

When a format gets a new version, add an archive and keep the old ones:
`python tests/test_released_data.py tests/released/N.tar.xz`. Its keys guard nothing else.
"""

import random
import sys
import tarfile
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

from harness import MIB, Node, isolate_environment
from mounts import FileSystem, local, tree

ARCHIVES = Path(__file__).parent / "released"
SMALL, LARGE = b"small\n", random.Random(1).randbytes(1000) * 150
KINDS = {"plain": [], "signed": ["--signed"], "encrypted": ["--encrypt"]}


def fill(home, node):
    node.dev("--drives", 3, "--drive-size", "64MiB")
    s3, image, identity = node.client(), home / "image", f"--identity={home / 'identity'}"
    s3.create_bucket(Bucket="old")
    s3.put_object(Bucket="old", Key="small", Body=SMALL)
    s3.put_object(Bucket="old", Key="large", Body=LARGE, ServerSideEncryption="AES256")
    node.run("log", "create", "old")
    node.run("log", "append", "old", input="one\ntwo\n")
    image.write_bytes(LARGE.ljust(MIB, b"\0"))
    node.run("volume", "import", image, "old")
    node.run("volume", "snapshot", "old@then")
    node.run("volume", "export-diff", "old@then", home / "diff")
    image.unlink()
    local("key", identity)
    for name, flags in KINDS.items():
        with closing(FileSystem(node, home, "--keep-age=1000y", identity, *flags, name=name)) as fs:
            mount = fs.mount(identity, "--cache-dir", home / name)
            for data in (SMALL, LARGE):
                (mount / "sent").write_bytes(data)
            local("pin", mount)
            local("offline", mount)
            (mount / "waiting").write_bytes(LARGE[1:])
            fs.unmount(mount)
            mount.rmdir()
    node.stop()
    node.log_path.unlink()
    (node.dir / "env").unlink()


@pytest.mark.parametrize("archive", ["1.tar.xz"])
def test_all_that_was_stored_is_there(archive, tmp_path, new_node):
    node = new_node()
    home = node.dir.parent
    with tarfile.open(ARCHIVES / archive) as packed:
        packed.extractall(home)
    node.configure(
        s3_listen=f"{node.host}:{node.port}", admin_listen=f"{node.host}:{node.port + 1}"
    )
    node.serve()
    node.wait_for_health("ok")
    s3, identity = node.client(), f"--identity={home / 'identity'}"
    for key, data in [("small", SMALL), ("large", LARGE)]:
        assert s3.get_object(Bucket="old", Key=key)["Body"].read() == data
    assert node.run("log", "read", "old") == "one\ntwo\n"
    node.run("volume", "import-diff", home / "diff", "new")
    for name in ("old", "old@then", "new"):
        node.run("volume", "export", name, tmp_path / name)
        assert (tmp_path / name).read_bytes() == LARGE.ljust(MIB, b"\0")
    for name in KINDS:
        with closing(FileSystem(node, tmp_path, name=name, exists=True)) as fs:
            local("online", fs.mount(identity, "--cache-dir", home / name))
            assert tree(fs.mount(identity)) == {"sent": LARGE, "waiting": LARGE[1:]}
            first = fs.report("versions", "sent", identity)[-1]
            assert fs.run("cat", "--id", first["id"], identity) == SMALL.decode()


if __name__ == "__main__":
    isolate_environment()
    with tempfile.TemporaryDirectory() as directory:
        home = Path(directory)
        node = Node(home)
        try:
            fill(home, node)
        finally:
            node.kill()
        with tarfile.open(sys.argv[1], "x:xz") as packed:
            packed.add(home, ".")
