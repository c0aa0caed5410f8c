"""Mounts and nodes that die, and pools that fill."""

import errno
import fcntl
import os
import random
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from harness import MIB, wait_for
from mounts import fails, sh


def test_a_killed_mount_leaves_its_last_close_or_fsync_and_nothing_else(start_node, new_fs):
    node = start_node()
    fs = new_fs(node, "--keep-age", "0s")
    doomed, other = fs.mount(), fs.mount()
    (doomed / "closed").write_text("closed")
    files = [
        os.open(doomed / name, os.O_RDWR | os.O_CREAT) for name in ("closed", "synced", "gone")
    ]
    os.write(files[1], b"synced")
    os.fsync(files[1])
    fcntl.flock(files[0], fcntl.LOCK_EX)
    (doomed / "gone").unlink()
    for file in files:
        os.write(file, bytes(40 * MIB))

    def used():
        return node.status()["pools"][0]["used_bytes"] / MIB

    wait_for(lambda: used() > 100, "the writes to be sent on")
    fs.kill(doomed)
    for file in files:
        with suppress(OSError):
            os.close(file)
    assert (
        sh("cat closed synced; ls; flock -n closed true || echo locked", other)
        == "closedsyncedclosed\nsynced\nlocked\n"
    )
    sh("flock -w 90 closed true", other)
    wait_for(lambda: used() < 2, "the space to come back")


def test_a_nodes_failure_is_a_pause(dev_cluster, new_fs):
    fs = new_fs(dev_cluster.nodes[0])
    root, done, stop = fs.mount(), [], threading.Event()

    def content(number):
        return random.Random(number).randbytes([100, 100_000, 3 * MIB][number % 3])

    def work():
        while not stop.is_set():
            (root / str(len(done))).mkdir()
            (root / "new").write_bytes(content(len(done)))
            (root / "new").rename(root / str(len(done)) / "f")
            done.append(stop.wait(0.02))

    with ThreadPoolExecutor() as pool:
        working = pool.submit(work)
        try:
            wait_for(lambda: len(done) > 5 or working.done(), "the first files")
            dev_cluster.kill(dev_cluster.pid(dev_cluster.nodes[1]))
            goal = len(done) + 15
            wait_for(lambda: len(done) > goal or working.done(), "more files")
        finally:
            stop.set()
        working.result()
    other = fs.mount()
    assert all((other / f"{it}/f").read_bytes() == content(it) for it in range(len(done)))


def test_an_open_file_waits_out_a_restart_without_two_drives(start_node, new_fs):
    node = start_node()
    fs = new_fs(node)
    path, data = fs.mount() / "f", random.randbytes(70 * MIB)
    with path.open("wb") as file, ThreadPoolExecutor() as pool:
        file.write(data)
        node.kill()
        closing = pool.submit(file.close)
        node.restart_without(1, 4)
        closing.result(timeout=90)
    assert (fs.mount() / "f").read_bytes() == data


def test_a_full_pool_is_reported_and_can_be_emptied(start_node, new_fs):
    fs = new_fs(start_node(drives=3, drive_size="128MiB"), "--keep-age", "0s")
    root, data, written = fs.mount(), random.randbytes(10 * MIB), []
    with fails(errno.ENOSPC):
        for number in range(100):
            (root / str(number)).write_bytes(data)
            written.append(root / str(number))
    assert len(written) > 5
    assert all(path.read_bytes() == data for path in written)
    before = os.statvfs(root).f_bavail
    sh("rm *", root)
    wait_for(
        lambda: os.statvfs(root).f_bavail > before + 50 * MIB // 4096, "the space to come back"
    )
    (root / "again").write_bytes(data)


def test_asynchronous_direct_writes_with_dsync_outlive_a_killed_mount(fs):
    doomed, other = fs.mount(), fs.mount()
    (doomed / "f").write_bytes(bytes(MIB))
    job = "--ioengine=libaio --direct=1 --sync=dsync --rw=write --size=8k --buffer_pattern=0x55"
    # It waits with the file open.
    command = ["fio", "--name=f", "--filename=f", "--thread", "--thinktime=60s", *job.split()]
    with subprocess.Popen(command, cwd=doomed, stdout=subprocess.DEVNULL) as fio:
        try:
            wait_for(lambda: (other / "f").read_bytes()[0] == 0x55, "the first write", 20)
            fs.kill(doomed)
        finally:
            fio.kill()
    assert (other / "f").read_bytes() == b"U" * 4096 + bytes(MIB - 4096)
