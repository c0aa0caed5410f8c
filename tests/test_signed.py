"""Signed and encrypted file systems, on honest nodes. The simulator has the dishonest ones."""

import errno
import random
import time

import pytest

from harness import MIB, scree, wait_for
from mounts import fails, local, sh, state, tree


@pytest.fixture
def keys(tmp_path):
    """Gives a user's flag for the secret key, and the public one."""

    def of(name):
        flag = f"--identity={tmp_path / 'keys' / name}"
        return flag, local("key", flag).strip()

    return of


def mount_refusal(fs, *flags):
    done = scree("mount", fs.name, fs.place(), *flags, env=fs.env)
    assert done.returncode == 1
    return done.stderr


@pytest.mark.parametrize("kind", ["--signed", "--encrypt"])
def test_a_grant_lets_a_key_write_in_one_subtree(start_node, new_fs, keys, tmp_path, kind):
    (owner, public), (ann, anns) = keys("owner"), keys("ann")
    assert keys("ann")[1] == anns != public
    assert (tmp_path / "keys/ann").stat().st_mode & 0o777 == 0o600
    node = start_node(drives=3, drive_size="128MiB")
    fs = new_fs(node, kind, owner)
    boss, data = fs.mount(owner), random.Random(1).randbytes(18 * MIB)
    sh("mkdir -p team/docs rest; echo draft > team/docs/a-telling-name; echo x > rest/f", boss)
    assert public in mount_refusal(fs, ann)
    assert "no node shows it as signed" in mount_refusal(fs, ann, "--owner", anns)
    if kind == "--encrypt":
        assert "has not named this key" in mount_refusal(fs, ann, "--owner", public)
    assert "owner" in fs.refusal("grant", anns, "team", ann)
    assert "not a directory" in fs.refusal("grant", anns, "rest/f", owner)
    fs.run("grant", anns, "team", owner)
    assert [(it["key"], it["path"]) for it in fs.report("info", owner)["grants"]] == [
        (anns, "/team")
    ]

    hers = fs.mount(ann, "--owner", public)
    (hers / "team/large").write_bytes(data)
    sh("echo final >> team/docs/a-telling-name; git init -q team/repo; cp rest/f team", hers)
    for change in ("rest/f", "new"):
        with fails(errno.EACCES):
            (hers / change).open("w")
    with fails(errno.EXDEV):
        (boss / "team/f").rename(boss / "rest/g")
    with (boss / "team/large").open("rb") as file:
        file.seek(17 * MIB + 5)
        assert file.read(100) == data[17 * MIB + 5 :][:100]
    assert tree(fs.mount(owner)) == tree(hers)
    first = fs.report("versions", "team/docs/a-telling-name", owner)[-1]
    assert fs.run("cat", "--id", first["id"], ann, "--owner", public) == "draft\n"
    assert "owner" in fs.refusal("snapshot", "now", ann)
    fs.run("snapshot", "now", owner)
    assert (fs.mount(owner, snapshot="now") / "team/large").read_bytes() == data

    stored = b"".join(node.drive(index).read_bytes() for index in range(3))
    assert [it in stored for it in (b"a-telling-name", data[:64])] == [kind == "--signed"] * 2
    # It remembers the owner.
    fs.unmount(hers)
    fs.mount(ann, at=hers)
    done = scree("fs", "delete", fs.name, "--force", env=fs.env)
    assert done.returncode == 1 and "only the admin port" in done.stderr
    fs.run("delete", "--force")
    wait_for(lambda: node.status()["pools"][0]["used_bytes"] < MIB, "the space to come back")


def test_offline_changes_wait_for_a_new_certificate_or_are_discarded(node, new_fs, keys):
    (owner, public), (ann, anns) = keys("owner"), keys("ann")
    fs = new_fs(node, "--encrypt", owner)
    boss = fs.mount(owner)
    (boss / "team").mkdir()
    fs.run("grant", anns, "team", "--expires", "1s", owner)
    expired = time.monotonic() + 1
    hers = fs.mount(ann, "--owner", public)
    local("pin", hers)
    for text in ("discarded", "sent"):
        local("offline", hers)
        (hers / "team" / text).write_text(text)
        with fails(errno.EACCES):
            (hers / "outside").touch()
        wait_for(lambda: time.monotonic() > expired, "the certificate to expire")
        assert "certificate has expired" in local("online", hers, ok=False)
        if text == "discarded":
            local("discard", hers, "--force")
        else:
            fs.run("grant", anns, "team", owner)
        wait_for(lambda: state(hers) == "online", "the mount to return")
    assert tree(boss) == {"team": None, "team/sent": b"sent"}
