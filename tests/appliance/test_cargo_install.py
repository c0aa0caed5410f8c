"""`cargo install --git`, from what is committed."""

import os
import subprocess

import harness
from harness import ROOT


def test_the_installed_binary_needs_no_checkout(new_node, tmp_path, monkeypatch):
    command = ["cargo", "install", "--locked", "--git", ROOT.as_uri(), "scree"]
    # The same directory as for `make build`, which has compiled the libraries already.
    built = os.environ.get("CARGO_TARGET_DIR", ROOT / "target")
    subprocess.run([*command, "--root", tmp_path, "--target-dir", built], check=True)
    monkeypatch.setattr(harness, "BINARY", tmp_path / "bin/scree")
    monkeypatch.chdir(tmp_path)
    node = new_node()
    node.dev("--drive-size", "128MiB")
    node.run("object", "put", "-", "demo/hello", input="hello")
    assert node.run("object", "get", "demo/hello") == "hello"
    assert "Sign in" in node.admin("/")[1]
