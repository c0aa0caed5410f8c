"""`scree top`"""

import contextlib
import os
import pty
import select
import subprocess
import termios

from harness import BINARY, wait_for
from workload import fill


def test_it_follows_the_node_and_gives_the_terminal_back(start_node):
    node = start_node()
    node.wait_for_health("ok")
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (40, 200))
    before, seen = termios.tcgetattr(theirs), bytearray()

    def shows(text):
        while select.select([ours], [], [], 0)[0]:
            seen.extend(os.read(ours, 65536))
        return text.encode() in seen

    with contextlib.ExitStack() as stack:
        top = subprocess.Popen([BINARY, "top"], env=node.env, stdin=theirs, stdout=theirs)
        for undo, *args in [(os.close, ours), (os.close, theirs), (top.wait,), (top.kill,)]:
            stack.callback(undo, *args)
        wait_for(lambda: shows("All data has full redundancy on 6 drives."), "the health")
        node.drive(4).unlink()
        wait_for(lambda: shows("drive4 is down."), "the lost drive")
        node.kill()
        wait_for(lambda: shows("Out of date"), "the lost node")
        os.write(ours, b"\x03")
        assert top.wait(timeout=60) == 0
        assert shows("\x1b[?1049l") and termios.tcgetattr(theirs) == before


def test_it_prints_once_into_a_pipe(node):
    fill(node)
    text = node.run("top")
    assert "\x1b" not in text and "SEGMENTS" in text and "▁" in text
    s3 = node.client()

    def traffic():
        s3.list_buckets()
        return (reading := node.report("top"))["traffic"]["requests"] and reading

    reading = wait_for(traffic, "a second with requests")
    assert 0 < reading["traffic"]["p50"] <= reading["traffic"]["p99"]
    assert reading["cores"] and all(0 <= load <= 1 for load in reading["cores"])
