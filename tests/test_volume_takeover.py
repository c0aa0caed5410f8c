"""A volume moves between nodes, with a file system on it. It needs root."""

import itertools
import os
import random
import subprocess
import threading
from contextlib import contextmanager, suppress

from disks import Session, io, tool
from harness import as_root, wait_for

os.environ["PATH"] += ":/usr/sbin:/sbin"


@contextmanager
def device(target, home):
    """A loop device on the volume."""
    home.mkdir()
    with subprocess.Popen(["nbdfuse", home / "disk", target]) as fuse:
        try:
            wait_for((home / "disk").exists, "nbdfuse")
            loop = as_root("losetup", "--find", "--show", home / "disk")
            try:
                yield loop
            finally:
                as_root("losetup", "--detach", loop)
        finally:
            subprocess.run(["fusermount3", "-uz", home], check=False)
            with suppress(subprocess.TimeoutExpired):
                fuse.wait(timeout=10)
            fuse.kill()


@contextmanager
def mounted(loop, path):
    path.mkdir(exist_ok=True)
    as_root("mount", loop, path)
    try:
        yield path
    finally:
        as_root("umount", path)


def content(number):
    chance = random.Random(number)
    return chance.randbytes(chance.choice([10, 5000, 70_000, 600_000]))


def write_files(tree, synced):
    """Until the disk fails."""
    with suppress(OSError):
        for number in itertools.count():
            with (tree / str(number)).open("wb") as file:
                file.write(content(number))
                file.flush()
                os.fsync(file.fileno())
            directory = os.open(tree, os.O_RDONLY)
            try:
                os.fsync(directory)
            finally:
                os.close(directory)
            synced.append(number)


def test_attaching_elsewhere_fences_and_ext4_outlives_its_node(dev_cluster, tmp_path):
    first, second, third = dev_cluster.nodes
    first.run("volume", "create", "disk", "--size", "512MiB")
    with Session(first.nbd("disk")) as former:
        former.run("write -P 1 0 8k")
        io(third.nbd("disk"), "read -P 1 0 8k", "write -P 2 4k 4k")
        assert "write failed" in former.ask("write -P 3 0 8k")
        assert "read failed" in former.ask("read 0 8k")
    io(second.nbd("disk"), "read -P 1 0 4k", "read -P 2 4k 4k")

    synced = []
    with device(second.nbd("disk"), tmp_path / "before") as loop:
        tool("mkfs.ext4", "-q", loop)
        with mounted(loop, tmp_path / "tree") as tree:
            writer = threading.Thread(target=write_files, args=(tree, synced))
            writer.start()
            try:
                wait_for(lambda: len(synced) > 150 or not writer.is_alive(), "files")
                assert writer.is_alive()
            finally:
                dev_cluster.kill(dev_cluster.pid(second))
                writer.join()

    with device(third.nbd("disk"), tmp_path / "after") as loop:
        # Mounting replays ext4's own journal, and repairs nothing.
        with mounted(loop, tmp_path / "tree") as tree:
            assert [it for it in synced if (tree / str(it)).read_bytes() != content(it)] == []
        tool("e2fsck", "-f", "-n", loop)
