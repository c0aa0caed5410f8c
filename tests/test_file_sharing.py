"""What one mount sees of another's work."""

import errno
import fcntl
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from harness import wait_for
from mounts import fails, sh

# In a process of its own, since a process does not get in the way of its own locks.
LOCK = "import fcntl, sys; fcntl.lockf(open(sys.argv[1], 'r+'), {}, 10, {})"


def test_an_open_sees_the_last_close_however_it_was_made(fs):
    here, there = fs.mount(), fs.mount()
    for number in range(60):
        text, (own, other) = (
            str(number) * (1 + number * 37 % 50),
            (here, there)[:: 1 - number // 7 % 2 * 2],
        )
        if number % 3 == 0:
            (own / "new").write_text(text)
            (own / "new").rename(own / "f")
        elif number % 3 == 1:
            (own / "f").write_text(text)
        else:
            (own / "f").unlink()
            with fails(errno.ENOENT):
                (other / "f").read_text()
            (own / "f").write_text(text)
        assert (other / "f").read_text() == text
        with (other / "f").open("a") as file:
            file.write("!")
        assert (own / "f").read_text() == f"{text}!"


def test_an_open_file_stays_as_it_was_beside_a_newer_open(fs):
    here, there = fs.mount() / "f", fs.mount() / "f"
    here.write_bytes(b"a" * 100_000)
    with there.open("rb", buffering=0) as old:
        here.write_bytes(b"b" * 50_000)
        with there.open("rb", buffering=0) as new:
            assert (new.read(), old.read()) == (b"b" * 50_000, b"a" * 100_000)
            assert (
                os.fstat(old.fileno()).st_ino == os.fstat(new.fileno()).st_ino == here.stat().st_ino
            )
            assert there.stat().st_ino == here.stat().st_ino


def test_of_two_closes_the_later_wins_and_the_other_is_a_version(fs):
    here, there = fs.mount() / "f", fs.mount() / "f"
    here.write_text("base")
    with here.open("r+") as late, there.open("r+") as early:
        late.write("L")
        early.write("early")
    assert there.read_text() == "Lase"
    winner, loser, base = fs.report("versions", "f")
    assert winner["parent"] == loser["parent"] == base["id"]
    assert fs.run("cat", "--id", loser["id"]) == "early"


def test_read_your_writes_never_goes_back_and_catches_up(fs):
    here, there = fs.mount("--consistency", "read-your-writes") / "f", fs.mount() / "f"
    here.write_text("1")
    there.write_text("2")
    wait_for(lambda: here.read_text() == "2", "the other's write")
    here.write_text("3")
    assert here.read_text() == there.read_text() == "3"


def test_a_shared_file_is_seen_without_a_close_or_an_open(fs):
    paths = [fs.mount() / "log" for _ in range(2)]
    paths[0].touch()
    fs.run("share", "log")
    writers = [os.open(path, os.O_WRONLY | os.O_APPEND) for path in paths]
    readers = [os.open(path, os.O_RDONLY) for path in paths]

    def lines(writer):
        return [f"{writer} {number:04} {'x' * 100}\n".encode() for number in range(1500)]

    def seen():
        return [os.pread(reader, 1 << 20, 0) for reader in readers]

    try:
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda it: [os.write(it, line) for line in lines(it)], writers))
        wait_for(lambda: (it := seen())[0] == it[1] and it[0].count(b"\n") == 3000, "one order")
        found = seen()[0].splitlines(keepends=True)
        for writer in writers:
            assert [it for it in found if it.startswith(b"%d " % writer)] == lines(writer)
        with paths[0].open("r+b", buffering=0) as file:
            file.write(b"changed")
            wait_for(lambda: seen()[1].startswith(b"changed"), "a write in place")
    finally:
        for descriptor in writers + readers:
            os.close(descriptor)
    assert len(fs.report("versions", "log")) > 2


def test_locks_hold_across_mounts(fs):
    here, there = fs.mount() / "f", fs.mount() / "f"
    here.touch()

    def locker(start, how=fcntl.LOCK_EX | fcntl.LOCK_NB):
        return subprocess.Popen(
            [sys.executable, "-c", LOCK.format(how, start), there], stderr=subprocess.DEVNULL
        )

    with here.open("r+") as file:
        fcntl.lockf(file, fcntl.LOCK_EX, 100)
        fcntl.lockf(file, fcntl.LOCK_UN, 10, 40)
        assert [locker(start).wait() for start in (35, 40, 45, 100)] == [1, 0, 1, 0]
        interrupted, waiting = locker(0, fcntl.LOCK_EX), locker(0, fcntl.LOCK_EX)
        fcntl.flock(file, fcntl.LOCK_SH)
        assert sh(f"flock -ns {there} echo a; flock -w 1 {there} echo b || echo c", "/") == "a\nc\n"
        interrupted.terminate()
        assert (interrupted.wait(timeout=10), waiting.poll()) == (-signal.SIGTERM, None)
    assert waiting.wait(timeout=10) == 0
    sh(f"flock -w 10 {there} true", "/")


def test_closing_a_descriptor_that_only_reads_releases_the_locks_of_its_process(fs):
    here, there = fs.mount() / "f", fs.mount() / "f"
    here.touch()
    rival = [sys.executable, "-c", LOCK.format(fcntl.LOCK_EX | fcntl.LOCK_NB, 0), there]
    with here.open("r+") as file:
        fcntl.lockf(file, fcntl.LOCK_EX)
        sh(f"cat {here}", "/")
        assert subprocess.run(rival, stderr=subprocess.DEVNULL).returncode == 1
        here.open().close()
        assert subprocess.run(rival).returncode == 0


def test_a_counter_under_a_lock_loses_nothing(fs):
    paths = [fs.mount() / "f" for _ in range(3)]
    paths[0].write_text("0")

    def count(path):
        with path.open("r+b", buffering=0) as file:
            for _ in range(40):
                fcntl.flock(file, fcntl.LOCK_EX)
                os.pwrite(file.fileno(), b"%d" % (int(os.pread(file.fileno(), 9, 0)) + 1), 0)
                fcntl.flock(file, fcntl.LOCK_UN)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(count, [*paths, paths[0]]))
    assert paths[1].read_text() == "160"


def test_appends_that_fcntl_asks_for_do_not_overwrite_one_another(fs):
    mounts = [fs.mount("--flush-after", "60s") for _ in range(2)]
    (mounts[0] / "log").touch()
    fs.run("share", "log")
    files = [os.open(mount / "log", os.O_WRONLY) for mount in mounts]
    for file, line in zip(files, (b"one\n", b"two\n"), strict=True):
        fcntl.fcntl(file, fcntl.F_SETFL, os.O_APPEND)
        assert os.fstat(file).st_size == 0
        os.write(file, line)
    for file in files:
        os.close(file)
    assert [(mount / "log").read_text() for mount in mounts] == ["one\ntwo\n"] * 2


def test_a_truncating_open_for_reading_is_committed(fs):
    here, there = fs.mount(), fs.mount()
    (here / "f").write_text("old")
    os.close(os.open(here / "f", os.O_RDONLY | os.O_TRUNC))
    assert (there / "f").read_text() == ""
