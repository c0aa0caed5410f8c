"""`cargo install --git`, from what is committed."""

import subprocess

import harness
from harness import ROOT


def test_the_installed_binary_needs_no_checkout(new_node, tmp_path, monkeypatch):
    command = ["cargo", "install", "--locked", "--git", ROOT.as_uri(), "scree"]
    # In the checkout's directory, cargo would install what `make build` has left there.
    subprocess.run([*command, "--root", tmp_path, "--target-dir", tmp_path / "target"], check=True)
    monkeypatch.setattr(harness, "BINARY", tmp_path / "bin/scree")
    monkeypatch.chdir(tmp_path)
    node = new_node()
    node.dev("--drive-size", "128MiB")
    node.run("object", "put", "-", "demo/hello", input="hello")
    assert node.run("object", "get", "demo/hello") == "hello"
    assert "Sign in" in node.admin("/")[1]
