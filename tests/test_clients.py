"""rclone, s3cmd and restic, each given only an address and a key."""

import os
import subprocess

import pytest

from harness import MIB
from test_aws_cli import snapshot
from workload import content

TREE = {"empty": 0, "a b/é+&.txt": 100, "a b/deep/c": 70_000, "large": 17 * MIB}


@pytest.fixture
def tree(tmp_path):
    for name, size in TREE.items():
        (tmp_path / "up" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "up" / name).write_bytes(content(name, size))
    return tmp_path / "up"


def runner(home, *prefix, **variables):
    """In a home of its own, so that it finds no settings and leaves no cache."""
    env = {
        "PATH": os.environ["PATH"],
        "HOME": str(home),
        "LANG": "C.UTF-8",
        "AWS_EC2_METADATA_DISABLED": "true",
    }

    def run(*args):
        command = [*prefix, *map(str, args)]
        done = subprocess.run(
            command, cwd=home, env=env | variables, capture_output=True, text=True, timeout=120
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


def test_rclone(node, s3, tree, tmp_path):
    settings = {"TYPE": "s3", "PROVIDER": "Other", "ENDPOINT": node.endpoint}
    settings |= {"ACCESS_KEY_ID": node.access_key, "SECRET_ACCESS_KEY": node.secret_key}
    rclone = runner(tmp_path, "rclone", **{f"RCLONE_CONFIG_S_{k}": v for k, v in settings.items()})
    rclone("mkdir", "s:rclone")
    rclone("sync", tree, "s:rclone/first")
    os.utime(tree / "large", (0, 86_400))
    rclone("sync", tree, "s:rclone/first")
    rclone("move", "s:rclone/first", "s:rclone/second")
    rclone("check", tree, "s:rclone/second")
    rclone("sync", "s:rclone/second", "down")
    assert snapshot(tmp_path / "down") == snapshot(tree)
    assert (tmp_path / "down/large").stat().st_mtime == 86_400
    rclone("purge", "s:rclone")
    assert "rclone" not in [bucket["Name"] for bucket in s3.list_buckets()["Buckets"]]


@pytest.mark.parametrize("flags", [[], ["--signature-v2"]])
def test_s3cmd(node, tree, tmp_path, flags):
    host = f"{node.host}:{node.port}"
    settings = {"access_key": node.access_key, "secret_key": node.secret_key, "use_https": False}
    settings |= {"host_base": host, "host_bucket": host}
    lines = "".join(f"{name} = {value}\n" for name, value in settings.items())
    (tmp_path / ".s3cfg").write_text(f"[default]\n{lines}")
    s3cmd = runner(tmp_path, "s3cmd", *flags)
    s3cmd("mb", "s3://s3cmd")
    s3cmd("sync", f"{tree}/", "s3://s3cmd/first/")
    s3cmd("mv", "--recursive", "s3://s3cmd/first/", "s3://s3cmd/second/")
    s3cmd("setacl", "--acl-public", "s3://s3cmd/second/empty")
    assert "*anon*: READ" in s3cmd("info", "s3://s3cmd/second/empty")
    assert "us-east-1" in s3cmd("info", "s3://s3cmd")
    s3cmd("sync", "s3://s3cmd/second/", "down/")
    assert snapshot(tmp_path / "down") == snapshot(tree)
    s3cmd("rb", "--recursive", "--force", "s3://s3cmd")
    assert "s3cmd" not in s3cmd("ls")


def test_restic(node, tree, tmp_path):
    keys = {"AWS_ACCESS_KEY_ID": node.access_key, "AWS_SECRET_ACCESS_KEY": node.secret_key}
    restic = runner(
        tmp_path, "restic", "-r", f"s3:{node.endpoint}/restic", RESTIC_PASSWORD="password", **keys
    )
    restic("init")
    restic("backup", "up")
    (tree / "large").write_bytes(content("changed", 9 * MIB))
    restic("backup", "up")
    restic("forget", "--keep-last", "1", "--prune")
    assert "no errors were found" in restic("check", "--read-data")
    restic("restore", "latest", "--target", "down")
    assert snapshot(tmp_path / "down/up") == snapshot(tree)
