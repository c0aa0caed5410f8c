"""File systems, and real mounts of them."""

import errno
import itertools
import os
import subprocess
from contextlib import contextmanager
from json import loads

import pytest

from harness import BINARY, NATIVE, scree

_numbers = itertools.count()


@contextmanager
def fails(code):
    with pytest.raises(OSError) as raised:
        yield
    assert errno.errorcode[raised.value.errno] == errno.errorcode[code]


def sh(script, cwd):
    done = subprocess.run(["bash", "-ec", script], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def local(*args, json=False, ok=True):
    """Runs a `scree fs` command that needs no cluster. Gives its output, or else its refusal."""
    done = scree("fs", *args, *["--json"] * json)
    assert done.returncode == (0 if ok else 1), done.stdout + done.stderr
    return loads(done.stdout) if json else done.stdout if ok else done.stderr


def state(mount):
    return local("status", mount, json=True)[0]["state"]


def tree(root):
    """By path: a file's contents, or `None`."""
    found = {str(it.relative_to(root)): it for it in root.rglob("*")}
    return {path: it.read_bytes() if it.is_file() else None for path, it in found.items()}


class FileSystem:
    """Its mounts have a token, and no way to the admin port."""

    def __init__(self, node, home, *flags, name=None, exists=False):
        self.node, self.home, self.name = node, home, name or f"files{next(_numbers)}"
        self.processes = {}
        if not exists:
            self.run("create", *flags)
        self.env = self.token()

    def token(self, *flags):
        return self.environment(self.node.report("token", "create", "--fs", self.name, *flags))

    def environment(self, access):
        own = {name: access[name.removeprefix("SCREE_").lower()] for name in NATIVE}
        return (
            os.environ | own | dict.fromkeys(["XDG_STATE_HOME", "XDG_CONFIG_HOME"], str(self.home))
        )

    def run(self, action, *args):
        return self.node.run("fs", action, self.name, *args)

    def report(self, action, *args):
        return self.node.report("fs", action, self.name, *args)

    def refusal(self, action, *args):
        return self.node.refusal("fs", action, self.name, *args)

    def place(self):
        path = self.home / f"mount{next(_numbers)}"
        path.mkdir()
        self.processes[path] = None
        return path

    def mount(self, *flags, snapshot=None, env=None, at=None):
        path, source = at or self.place(), f"{self.name}@{snapshot}" if snapshot else self.name
        command = [BINARY, "mount", source, path, *flags]
        process = subprocess.Popen(command, env=env or self.env, stdout=subprocess.PIPE, text=True)
        self.processes[path] = process
        with process.stdout:
            assert process.stdout.readline().startswith(f"Mounted {source} at {path}.")
        return path

    def unmount(self, path):
        process = self.processes.pop(path)
        process.terminate()
        assert process.wait(timeout=30) == 0
        assert not path.is_mount()

    def kill(self, path):
        if process := self.processes.pop(path):
            process.kill()
            process.wait()
        subprocess.run(["fusermount3", "-uzq", path], check=False)

    def close(self):
        for path in list(self.processes):
            self.kill(path)
