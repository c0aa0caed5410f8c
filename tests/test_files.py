"""Ordinary programs on a mount, and each call beside the same on the local disk. It needs root."""

import errno
import mmap
import os
import random
import sqlite3
import stat
import subprocess
from contextlib import closing

import pytest

from harness import MIB, ROOT, wait_for
from mounts import fails, sh

# It stays in the directory, which that user could not reach by its path.
NOBODY = "setpriv --reuid=65534 --regid=65534 --clear-groups"
SCRIPTS = {
    "errors": """
        mkdir -p d/e f; touch d/x y; ln -s loop loop
        try rmdir d; try rmdir y; try unlink d; try mkdir d; try cat y/z; try cat loop
        try mv -T d d/e/g; try mv -T f d; try mv -T y f; try mv -T f y; try ln d h; try ln y d/x
        try touch $(printf %0256d 0); touch $(printf %0255d 0) $'\\xff\\n\\x01'; ls -b
    """,
    "links and special files": """
        echo a >a; ln a b; mkdir d d/e; ln b d/c; rm a; mv b d/c 2>&1 || true; ln -s ../b d/s
        mkfifo p; mknod n c 4 300; echo b >>d/s; cat d/c; readlink d/s
        stat -c '%n %h %F %t %T' b d d/e d/s p n; test b -ef d/c
    """,
    "modes, owners and times": """
        umask 027; mkdir d; chown 5:6 d; chmod 2777 d; echo >d/f; mkdir d/e; chmod 6777 d/f
        stat -c '%a %u %g' d/f d/e; $NOBODY sh -c 'echo >>d/f'; stat -c %a d/f
        chmod 6777 d/f; $NOBODY sh -c ': >d/f'; stat -c %a d/f; chmod 4755 d/f; chown 7 d/f
        try $NOBODY touch d/e/x; try $NOBODY chmod 777 d/f
        touch -m -d '1960-01-02 03:04:05.678901234' d/f; cp -p d/f g; stat -c '%a %u %y' d/f g
    """,
    "access control lists": """
        mkdir d; chmod 750 d; try $NOBODY ls d; setfacl -m u:65534:rx -m d:u:65534:rw d
        umask 077; echo a >d/f; mkdir d/e; $NOBODY cat d/f; getfacl -n d d/f d/e
        chmod g-r d/f; try $NOBODY cat d/f; getfacl -n d/f
        setfacl -b d/f; setfacl -k d d; stat -c %a d d/f; getfacl -n d d/f
    """,
    "holes": """
        truncate -s 100M f; yes | head -c 1M >>f; truncate -s 200M f
        fallocate -p -o 104858624 -l 8K f; fallocate -o 200M -l 4K f
        cp f g; md5sum f g; test $(stat -c %b g) -lt 4096
    """,
}


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_does_what_it_does_on_the_local_disk(fs, tmp_path, name):
    script = f'NOBODY="{NOBODY}"; try() {{ if "$@" 2>&1; then echo worked; fi; }}; {SCRIPTS[name]}'
    (tmp_path / "local").mkdir(0o755)
    assert sh(script, fs.mount()) == sh(script, tmp_path / "local")


def test_a_clone_is_whole_and_clean_on_another_mount(fs, tmp_path):
    first, second = fs.mount("--consistency", "read-your-writes"), fs.mount()
    source = tmp_path / "source"
    source.mkdir()
    git = "git -c user.name=test -c user.email=test@localhost"
    sh(f"cp -r {ROOT}/node {ROOT}/docs . && git init -q && git add . && {git} commit -qm a", source)
    sh(f"git clone -q --no-hardlinks {source} clone && cd clone && git gc -q", first)
    assert sh("git fsck --full && git status --porcelain", second / "clone") == ""
    assert sh("git rev-parse HEAD", second / "clone") == sh("git rev-parse HEAD", source)


def test_a_tree_unpacks_builds_and_compares_equal(fs, tmp_path):
    first, second, tree = fs.mount(), fs.mount(), tmp_path / "tree"
    (tree / "many").mkdir(parents=True)
    for number in range(600):
        (tree / "many" / str(number)).write_bytes(random.randbytes(number**2 // 4))
    (tree / "main.c").write_text('#include <stdio.h>\nint main() { puts("built"); }\n')
    sh("ln main.c hard && ln -s main.c soft && tar --posix -cf ../tree.tar .", tree)
    sh(f"tar -xf {tmp_path}/tree.tar", first)
    assert sh(f"rsync -acHni --delete {tree}/ .", second) == ""
    assert sh("make -s main && ./main", first) == sh("./main", second) == "built\n"
    with fails(errno.ENOTEMPTY):
        (second / "many").rmdir()
    assert sh("rm -r many main* && ls", second) == "hard\nsoft\n"


def test_sqlite_from_two_mounts_at_once(fs):
    paths = [fs.mount() / "db" for _ in range(2)]
    sh(
        "sqlite3 db 'create table t(n integer primary key, b); create index i on t(b)'",
        paths[0].parent,
    )
    insert = "begin immediate; insert into t select count(*), randomblob(3000) from t; commit;" * 40
    writers = [subprocess.Popen(["sqlite3", "-cmd", ".timeout 60000", it, insert]) for it in paths]
    assert [writer.wait(timeout=120) for writer in writers] == [0, 0]
    with closing(sqlite3.connect(paths[1])) as db:
        assert db.execute("pragma integrity_check").fetchall() == [("ok",)]
        assert db.execute("select count(*), max(n) from t").fetchall() == [(80, 79)]


@pytest.mark.parametrize(
    "job",
    [
        "--rw=write --bs=1M --size=150M",
        "--rw=randwrite --bs=4k --size=80M --io_size=24M --fsync=1500",
        "--rw=randwrite --bsrange=512-64k --size=20M --direct=1 --ioengine=libaio --iodepth=8",
        "--rw=randwrite --bs=16k --size=8M --ioengine=mmap",
    ],
)
def test_fio_verifies_on_another_mount(fs, job):
    fio = f"fio --name=f --verify=crc32c --verify_state_save=0 --randseed=1 {job}"
    sh(fio, fs.mount("--cache-size", "64MiB"))
    sh(f"{fio} --verify_only", fs.mount())


def test_extended_attributes(fs):
    path, other = fs.mount() / "f", fs.mount() / "f"
    path.touch()
    os.setxattr(path, "user.a", bytes(60_000), os.XATTR_CREATE)
    for code, name, flags in [
        (errno.EEXIST, "user.a", os.XATTR_CREATE),
        (errno.ENODATA, "user.b", os.XATTR_REPLACE),
        (errno.ENOSPC, "user.b", 0),
    ]:
        with fails(code):
            os.setxattr(path, name, bytes(60_000), flags)
    assert (os.listxattr(other), os.getxattr(other, "user.a")) == (["user.a"], bytes(60_000))
    os.removexattr(other, "user.a")
    with fails(errno.ENODATA):
        os.removexattr(path, "user.a")


def test_a_file_outlives_its_name_and_its_inode(node, new_fs):
    fs = new_fs(node, "--keep-age", "0s")
    path, data = fs.mount() / "f", random.randbytes(70 * MIB)
    path.write_bytes(data)
    with (fs.mount() / "f").open("r+b", buffering=0) as file:
        wait_for(lambda: fs.report("info")["files"] == 2, "the file to be counted")
        path.unlink()
        wait_for(lambda: fs.report("info")["files"] == 1, "the file to be purged")
        assert file.read() == data
        file.write(data[: 20 * MIB])
        os.fchmod(file.fileno(), 0o600)
        os.fsync(file.fileno())
        status = os.fstat(file.fileno())
        assert (status.st_nlink, status.st_size, stat.S_IMODE(status.st_mode)) == (
            0,
            90 * MIB,
            0o600,
        )
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(file.fileno(), 2 * MIB, 69 * MIB) == data[-MIB:] + data[:MIB]


def test_what_is_written_to_a_mapping_after_the_close_is_kept(fs):
    first, second = fs.mount() / "f", fs.mount() / "f"
    first.write_bytes(bytes(9000))
    with first.open("r+b") as file:
        mapping = mmap.mmap(file.fileno(), 0)
    mapping[8190:8195] = b"hello"
    mapping.close()
    assert second.read_bytes() == bytes(8190) + b"hello" + bytes(805)


def test_the_largest_file(fs):
    with (fs.mount() / "f").open("wb", buffering=0) as file:
        os.pwrite(file.fileno(), bytes(range(256)) * 256, (1 << 40) - 65536)
        with fails(errno.EFBIG):
            os.pwrite(file.fileno(), b"x", 1 << 40)
    with (fs.mount() / "f").open("rb", buffering=0) as file:
        assert os.lseek(file.fileno(), 0, os.SEEK_DATA) == (1 << 40) - 65536
        assert file.read(1 << 20) == bytes(range(256)) * 256
