"""Raw images, and QEMU's tools as clients of volumes."""

import os
import random
import subprocess

from harness import MIB


def tool(*command, **options):
    """Runs a program that must succeed, and returns what it printed."""
    options.setdefault("stdin", subprocess.DEVNULL)
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=True, timeout=120, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def sparse_image(path, size, seed=0):
    """Random stretches of every size and alignment, and holes between them."""
    chance = random.Random(seed)
    with path.open("wb") as file:
        file.truncate(size)
        for length in [1, 511, 4096, 70_000, MIB, 5 * MIB + 13] * 2:
            file.seek(chance.randrange(size - length))
            file.write(chance.randbytes(length))
    return path


def allocated(path):
    os.sync()
    return path.stat().st_blocks * 512


def assert_same(one, other):
    assert "identical" in tool("qemu-img", "compare", "-f", "raw", "-F", "raw", one, other)


def io(target, *commands, flags=()):
    """Runs qemu-io, which fails if a command does, or a pattern differs."""
    options = (word for command in commands for word in ("-c", command))
    return tool("qemu-io", "-f", "raw", "-d", "unmap", *flags, *options, target)


class Session:
    """A qemu-io that stays connected."""

    def __init__(self, target):
        command = ["qemu-io", "-f", "raw", "-d", "unmap", target]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        self.process = subprocess.Popen(command, **pipes)
        self._until_prompt()

    def _until_prompt(self):
        said = b""
        while not said.endswith(b"qemu-io> "):
            more = self.process.stdout.read1()
            assert more, said
            said += more
        return said.decode()

    def ask(self, command):
        self.process.stdin.write(f"{command}\n".encode())
        self.process.stdin.flush()
        return self._until_prompt()

    def run(self, command):
        assert "failed" not in (said := self.ask(command)), said

    def __enter__(self):
        return self

    def __exit__(self, *_):
        try:
            self.process.communicate(timeout=10)
        finally:
            self.process.kill()
