"""Mounts that have pins: without the cluster, and back with it."""

import errno
import json
import os
import random
import time
from types import SimpleNamespace

import pytest

from harness import MIB, scree, wait_for
from mounts import fails, local, sh, state, tree
from namespaces import BRIDGE, network


@pytest.fixture(params=["a killed node", "a partition"])
def outage(request, start_node, cluster):
    if request.param == "a killed node":
        node = start_node()
        yield SimpleNamespace(node=node, begin=node.kill, end=node.serve)
        return
    with network(1) as (host,):
        node = cluster.single_machine(3, host=host.address, port=9000)
        node.configure(peer_listen=f"{host.address}:9002")
        node.serve(prefix=host.prefix)
        yield SimpleNamespace(node=node, begin=lambda: host.ignore(BRIDGE), end=host.ignore)


def test_two_mounts_make_every_kind_of_clash_and_end_with_one_tree(outage, new_fs):
    fs = new_fs(outage.node)
    one, two = fs.mount(), fs.mount()
    large = random.Random(1).randbytes(5 * MIB)
    (one / "large").write_bytes(large)
    sh("mkdir old; for it in both edited moved old/kept; do echo base > $it; done", one)
    for mount in (one, two):
        local("pin", mount)
    outage.begin()
    began = time.monotonic()
    script = "echo $0 > both; echo $0 > new; mkdir made; echo $0 > made/$0; echo $0 > made/same"
    sh(
        script.replace("$0", "one") + "; echo one > edited; echo one > old/kept; mv moved there",
        one,
    )
    assert time.monotonic() - began > 3 and state(one) == "offline"
    sh(script.replace("$0", "two") + "; rm -r edited old; echo two >> moved", two)
    ids = {(mount / "new").stat().st_ino for mount in (one, two)}

    fs.kill(two)
    fs.mount(at=two)
    assert state(two) == "offline"
    with (two / "large").open("r+b") as file:
        file.write(b"two")
    waiting = {it["path"]: it["change"] for it in local("status", two, json=True)[0]["waiting"]}
    assert {"/both": "written", "/made": "created", "/old": "deleted"}.items() <= waiting.items()
    outage.end()
    wait_for(lambda: {state(one), state(two)} == {"online"}, "both to return")

    found = tree(fs.mount())
    assert {found.pop("new"), found.pop("new#1")} == {b"one\n", b"two\n"}
    assert {found.pop("made/same"), found.pop("made/same#1")} == {b"one\n", b"two\n"}
    assert found.pop("large") == b"two" + large[3:]
    assert found == {
        "both": b"two\n",
        "edited": b"one\n",
        "made": None,
        "made/one": b"one\n",
        "made/two": b"two\n",
        "old": None,
        "old/kept": b"one\n",
        "there": b"base\ntwo\n",
    }
    versions = {fs.run("cat", "--id", it["id"]) for it in fs.report("versions", "both")}
    assert versions == {"base\n", "one\n", "two\n"}
    wait_for(lambda: tree(one) == tree(two), "the kernels to forget")
    assert {(one / name).stat().st_ino for name in ("new", "new#1")} == ids
    told = local("status", one) + local("status", two, "--clear")
    assert all(it in told for it in ("/new: renamed to new#1", "/made: merged", "/both: supersede"))
    assert local("status", two, json=True)[0]["conflicts"] == []
    whole = tree(one)
    for mount in (one, two):
        local("offline", mount)
        assert tree(mount) == whole


def test_ordinary_programs_work_offline_and_a_killed_replay_goes_on(fs):
    mount, other = fs.mount(), fs.mount()
    sh("mkdir work cold; echo cold > cold/f", other)
    local("pin", mount / "work")
    assert "offline until" in local("offline", mount)
    with fails(errno.ENETDOWN):
        (mount / "cold/f").read_text()
    with fails(errno.ENETDOWN):
        list((mount / "cold").iterdir())
    script = """
        git init -q .
        for it in $(seq 300); do mkdir -p d$((it % 7)); seq $it > d$((it % 7))/$it; done
        ln -s d1/1 soft; ln d1/1 hard; chmod 600 d2/2; truncate -s 200M sparse; echo end >> sparse
        head -c 40M /dev/urandom > large
        git add d* soft; git -c user.name=a -c user.email=a@b commit -qm c
        sqlite3 db 'create table t as select randomblob(900) from generate_series(1, 2000)'
        touch -d 2001-02-03 d3/3; flock db sh -c '! flock -n db true'
    """
    sh(script, mount / "work")
    listing = "find . -type f -printf '%p %m %n %s %T@\\n' | sort; md5sum large sparse db soft"
    before = sh(listing, mount / "work")
    assert tree(other / "work") == {}
    os.getxattr(mount, "system.scree.online")
    wait_for(lambda: any((other / "work").iterdir()), "the first changes")
    fs.kill(mount)
    fs.mount(at=mount)
    local("online", mount)
    assert sh(listing, fs.mount() / "work") == before
    checks = "git fsck --full; git status -s d1; sqlite3 db 'pragma integrity_check'"
    assert sh(checks, other / "work") == "ok\n"
    assert local("status", mount, json=True)[0]["conflicts"] == []


def test_a_full_cache_gives_enospc_and_refused_changes_can_be_exported(node, fs, tmp_path):
    access = node.report("token", "create", "--fs", fs.name)
    mount = fs.mount("--cache-dir-size", "32MiB", env=fs.environment(access))
    sh("mkdir d; echo old > d/gone", mount)
    local("pin", mount)
    local("offline", mount)
    sh("echo mine > d/mine; rm d/gone", mount)
    kept = random.Random(2).randbytes(20 * MIB)
    (mount / "kept").write_bytes(kept)
    with fails(errno.ENOSPC):
        (mount / "more").write_bytes(kept)
    assert "only changes that the cluster refuses" in local("discard", mount, "--force", ok=False)
    node.run("token", "revoke", access["id"])
    assert "revoked" in local("online", mount, ok=False)

    fs.unmount(mount)
    fs.mount(at=mount, env=fs.environment(access))
    wait_for(lambda: state(mount) == "refused", "the refusal")
    assert "inside the mount" in local("export", mount, mount / "out", ok=False)
    local("export", mount, tmp_path / "out")
    assert tree(tmp_path / "out/files") == {
        "d": None,
        "d/mine": b"mine\n",
        "kept": kept,
        "more": b"",
    }
    assert "deleted  /d/gone\n" in (tmp_path / "out/changes.txt").read_text()
    assert "not empty" in local("export", mount, tmp_path / "out", ok=False)

    fs.unmount(mount)
    fs.mount(at=mount)
    local("online", mount)
    assert tree(fs.mount()) == tree(tmp_path / "out/files")


def test_a_discard_takes_changes_from_the_files_that_are_open_too(node, fs):
    access = node.report("token", "create", "--fs", fs.name)
    mount = fs.mount(env=fs.environment(access))
    (mount / "f").write_text("old")
    local("pin", mount)
    local("offline", mount)
    (mount / "f").write_text("new")
    node.run("token", "revoke", access["id"])
    assert "revoked" in local("online", mount, ok=False)
    with (mount / "f").open("rb") as file:

        def read():
            try:
                return os.pread(file.fileno(), 9, 0)
            except OSError as error:
                return error.errno

        assert read() == b"new"
        local("discard", mount, "--force")
        wait_for(lambda: read() == errno.EIO, "the kernel to drop its pages")
    assert (fs.mount() / "f").read_text() == "old"


def test_commands_say_what_is_wrong(fs, tmp_path):
    cache = tmp_path / "cache"
    mount = fs.mount("--cache-dir", cache)
    (mount / "d").mkdir()
    assert "not in a mount" in local("pin", tmp_path, ok=False)
    assert "nothing is pinned" in local("offline", mount, ok=False)
    assert "not pinned" in local("unpin", mount, ok=False)
    assert not cache.exists()
    local("pin", mount)
    assert "above it is pinned" in local("unpin", mount / "d", ok=False)
    assert "no change is waiting" in local("export", mount, tmp_path / "out", ok=False)
    assert str(mount) in [it["mount"] for it in json.loads(local("status", "--json"))]

    def refusal(directory):
        done = scree("mount", fs.name, fs.place(), "--cache-dir", directory, env=fs.env)
        assert done.returncode == 1
        return done.stderr

    assert "another mount uses it" in refusal(cache)
    assert "other files" in refusal(tmp_path)
    local("offline", mount)
    assert "keeps its last pin" in local("unpin", mount, ok=False)
    fs.unmount(mount)
    (cache / "format").write_text("scree journal 2 0123\n")
    assert "this release cannot read" in refusal(cache)
