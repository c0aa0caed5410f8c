"""`scree fs`, `scree mount` and `mount.scree`. It needs root."""

import errno
import os
import random
import subprocess

from harness import BINARY, MIB, scree, wait_for
from mounts import fails, sh


def test_versions_survive_renames_and_deletion(fs):
    root = fs.mount()
    sh("mkdir d; echo 1 >d/f; echo 2 >d/f; echo 3 >>d/f; mv d/f d/g", root)
    versions = fs.report("versions", "/d/g")
    assert [fs.run("cat", "--id", it["id"]) for it in versions] == ["2\n3\n", "2\n", "1\n"]
    assert versions[0]["file"] == f"{(root / 'd/g').stat().st_ino:016x}"

    fs.run("restore", "--id", versions[2]["id"])
    assert (root / "d/g").read_text() == fs.run("cat", "d/g") == "1\n"
    sh("echo new >d/t; mv d/t d/g; rm -r d", root)
    assert [it["name"] for it in fs.report("versions", "/")] == ["d"]
    assert [it["state"] for it in fs.report("versions", "d/g")] == ["deleted"] * 2 + ["old"] * 3
    fs.run("restore", "d/g")
    assert "--to" in fs.refusal("restore", "d/g")
    fs.run("restore", "d/g", "--to", "d/h")
    assert sh("cat d/g d/h", root) == "new\n1\n"

    assert "no such file" in fs.refusal("versions", "d/x")
    assert "not the id" in fs.refusal("cat", "--id", "12")
    assert "no such version" in fs.refusal("cat", "--id", versions[0]["id"].replace("-", "-9", 1))
    assert "is a directory" in fs.refusal("cat", "d")


def test_a_snapshot_keeps_what_the_retention_gives_up(start_node, new_fs):
    node = start_node()
    fs = new_fs(node, "--keep-versions", 1)
    root, data = fs.mount(), random.randbytes(80 * MIB)

    def used():
        status = os.statvfs(root)
        return (status.f_blocks - status.f_bfree) * status.f_frsize / MIB

    (root / "big").write_bytes(data)
    sh("for n in 1 2 3 4; do echo $n >f; done", root)
    wait_for(lambda: len(fs.report("versions", "f")) == 2 and 80 <= used() < 85, "the keeper")
    free = os.statvfs(root).f_bavail * 4096
    assert abs(free - node.status()["pools"][0]["free_bytes"]) < MIB

    fs.run("snapshot", "monday")
    assert "exists" in fs.refusal("snapshot", "monday")
    sh("rm big; echo 5 >f; touch new", root)
    fs.run("set", "--keep-age", "0s")
    wait_for(lambda: not fs.report("versions", "/"), "the deleted file to expire")
    old = fs.mount(snapshot="monday")
    assert sh("ls; cat f", old) == "big\nf\n4\n"
    assert (old / "big").read_bytes() == data
    assert node.run("fs", "cat", f"{fs.name}@monday", "f") == "4\n"
    with fails(errno.EROFS):
        (old / "f").unlink()
    node.run("fs", "delete", f"{fs.name}@monday")
    wait_for(lambda: used() < 2, "the space to come back")


def test_creating_listing_and_deleting(node, fs):
    assert "exists" in fs.refusal("create")
    for name in ("", "a/b", "a@b", ".a", "x" * 61):
        assert "a name has" in node.refusal("fs", "create", name)
    assert "no such file system" in node.refusal("mount", "absent", fs.home)
    assert "no such snapshot" in node.refusal("mount", f"{fs.name}@absent", fs.home)
    assert "create it first" in node.refusal("mount", fs.name, fs.home / "absent")
    root = fs.mount()
    (root / "f").write_text("12345")

    def listed():
        return {
            it["name"]: (it["files"], it["bytes"], len(it["mounts"]))
            for it in node.report("fs", "list")
        }

    wait_for(lambda: listed()[fs.name] == (2, 5, 1), "the tally")
    assert "it is mounted on" in fs.refusal("delete")
    fs.run("delete", "--force")
    assert fs.name not in listed()
    fs.run("create")
    with fails(errno.ESTALE):
        (root / "g").touch()
    fs.unmount(root)
    assert not list(fs.mount().iterdir())


def test_a_token_reaches_one_file_system_with_its_rights(node, fs, new_fs):
    (fs.mount() / "f").write_bytes(bytes(MIB))
    root = fs.mount(env=fs.token("--rights", "read"))
    assert (root / "f").read_bytes() == bytes(MIB)
    with fails(errno.EROFS):
        (root / "g").touch()
    refused = scree("mount", new_fs(node).name, fs.home, env=fs.env)
    assert f"for another namespace, fs.{fs.name}" in refused.stderr


def test_the_helper_for_fstab(node, fs, tmp_path):
    helper, credentials, path = tmp_path / "mount.scree", tmp_path / "token.env", fs.place()
    helper.symlink_to(BINARY)
    credentials.write_text(node.run("token", "create", "--fs", fs.name))

    def mount(options):
        command = [helper, fs.name, path, "-n", "-o", f"rw,_netdev,x-systemd.automount,{options}"]
        return subprocess.run(command, capture_output=True, text=True, timeout=30)

    for options, why in [
        ("colour=red", "no option colour"),
        (f"credentials={helper}", "too large"),
    ]:
        refused = mount(options)
        assert (refused.returncode, why in refused.stderr) == (32, True), refused.stderr
    assert mount(f"credentials={credentials},consistency=read-your-writes,noexec").returncode == 0
    kind, options = sh(f"findmnt -no FSTYPE,OPTIONS {path}", "/").split()
    assert (kind, "noexec" in options) == ("fuse.scree", True)
    sh(f"echo a >{path}/f; umount {path}", "/")
    assert fs.run("cat", "f") == "a\n"
    wait_for(lambda: not fs.report("info")["mounts"], "the mount to end")
