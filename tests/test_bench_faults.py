"""`scree bench s3` against a server that misbehaves."""

import json
import os
import signal
import subprocess
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit
from xml.etree import ElementTree

import pytest

from harness import BINARY, free_port, scree

SLOW_DOWN = b"<Error><Code>SlowDown</Code></Error>"
BENCH = ["bench", "s3", "--json", "--size=100000", "--objects=2", "--connections=1"]


class Plain(BaseHTTPRequestHandler):
    """One bucket, which it deletes whatever that holds. It names versions, and keeps none."""

    protocol_version = "HTTP/1.1"
    wbufsize = -1

    def log_message(self, *_):
        pass

    def reply(self, status, body=b"", length=None):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body) if length is None else length))
        self.send_header("x-amz-version-id", "1")
        self.end_headers()
        self.wfile.write(body)

    def body(self):
        return self.rfile.read(int(self.headers["Content-Length"]))

    @property
    def key(self):
        return self.path.removeprefix("/scree-bench").removeprefix("/")

    def do_HEAD(self):
        self.reply(404)

    def do_PUT(self):
        body = self.body()
        if self.key:
            self.server.objects[self.key] = body
        self.acknowledge(body)

    def acknowledge(self, _):
        self.reply(200)

    def do_POST(self):
        for key in ElementTree.fromstring(self.body()).iter("Key"):
            del self.server.objects[key.text]
        self.reply(200, b"<DeleteResult/>")

    def do_DELETE(self):
        self.server.objects.clear()
        self.reply(204)

    def listed(self, prefix):
        return [key for key in self.server.objects if key.startswith(prefix)]

    def do_GET(self):
        query = parse_qs(urlsplit(self.path).query, keep_blank_values=True)
        if "list-type" in query:
            keys = (f"<Contents><Key>{it}</Key></Contents>" for it in self.listed(*query["prefix"]))
            self.reply(200, f"<ListBucketResult>{''.join(keys)}</ListBucketResult>".encode())
        elif query:
            self.reply(501)
        else:
            self.answer(self.server.objects[self.key])

    def answer(self, data):
        self.reply(200, data)


@contextmanager
def serving(objects=(), **methods):
    """Yields the environment for a server with these methods changed, and its objects."""
    with ThreadingHTTPServer(("127.0.0.1", free_port()), type("Odd", (Plain,), methods)) as server:
        server.objects = dict(objects)
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        env = {"AWS_ACCESS_KEY_ID": "key", "AWS_SECRET_ACCESS_KEY": "secret"}
        env["AWS_ENDPOINT_URL"] = f"http://127.0.0.1:{server.server_port}"
        try:
            yield os.environ | env, server.objects
        finally:
            server.shutdown()


def bench(*flags, env=(), **methods):
    with serving(**methods) as (access, objects):
        return scree(*BENCH, *flags, env=access | dict(env)), objects


def only_row(done):
    (row,) = json.loads(done.stdout)["results"]
    return row


def cut_off(handler, data):
    handler.reply(200, data[:-1], len(data))
    handler.close_connection = True


def another_object(handler, data):
    handler.reply(200, next(it for it in handler.server.objects.values() if it != data))


@pytest.mark.parametrize(
    ("answer", "error"),
    [
        (lambda it, data: it.reply(200, data[:-1] + bytes([data[-1] ^ 1])), "wrong bytes"),
        (lambda it, data: it.reply(200, data[:-1]), "wrong bytes"),
        (lambda it, data: it.reply(200, data + b"\0"), "wrong bytes"),
        (another_object, "wrong bytes"),
        (cut_off, "the server closed the connection"),
        (lambda it, _: it.reply(503, SLOW_DOWN), "503 SlowDown"),
        (lambda it, _: it.wfile.write(b"\x1b[2J\r\n\r\n"), "the answer is not HTTP"),
    ],
)
def test_failures_are_shown_and_are_no_throughput(answer, error):
    done, left = bench("--mix=get", "--duration=100ms", answer=answer)
    row = only_row(done)
    assert row["errors"] == {error: row["failed"]} and row["failed"] > 0
    assert (row["succeeded"], row["bytes_per_second"], row["p50_ms"]) == (0, 0, None)
    assert (done.returncode, left) == (1, {})


def every_other_put_fails(statuses):
    def acknowledge(handler, body):
        if not body:
            return handler.reply(200)
        statuses.append(200 if len(statuses) % 2 else 503)
        handler.reply(statuses[-1], SLOW_DOWN * (statuses[-1] == 503))

    return acknowledge


@pytest.mark.parametrize("warm_up", ["0s", "300ms"])
def test_the_counts_are_the_servers_and_a_refused_put_is_removed_too(warm_up):
    acknowledge = every_other_put_fails(statuses := [])
    done, left = bench(
        "--mix=put", "--duration=300ms", f"--warm-up={warm_up}", acknowledge=acknowledge
    )
    row = only_row(done)
    assert (row["failed"], left) == (statuses.count(503), {})
    assert (row["succeeded"] == statuses.count(200)) == (warm_up == "0s")


def test_the_objects_to_read_are_written_despite_refusals():
    flags = ["--mix=get", "--duration=100ms", "--space=200kB"]
    done, _ = bench(*flags, acknowledge=every_other_put_fails([]))
    assert only_row(done)["objects"] == 2 and "2 x 503 SlowDown" in done.stdout


def test_a_trial_object_that_was_refused_and_stored_is_removed():
    done, left = bench(acknowledge=lambda it, _: it.reply(500 if it.key else 200))
    assert (done.returncode, left) == (1, {}) and "answered 500" in done.stderr


def test_a_chunked_answer_is_read_and_a_session_token_is_signed():
    def answer(handler, data):
        assert handler.headers["x-amz-security-token"] == "token"
        assert ";x-amz-security-token," in handler.headers["authorization"]
        chunks = (b"%x\r\n%b\r\n" % (len(part), part) for part in (data[:7], data[7:]))
        head = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
        handler.wfile.write(head + b"".join(chunks) + b"0\r\nTrailer: 1\r\n\r\n")

    env = {"AWS_SESSION_TOKEN": "token"}
    done, _ = bench("--mix=get", "--duration=300ms", env=env, answer=answer)
    assert done.returncode == 0 and only_row(done)["succeeded"] > 0


def test_a_bucket_that_it_made_stays_if_another_has_written_to_it():
    done, left = bench("--duration=50ms", objects={"precious": b"data"})
    assert (done.returncode, left) == (0, {"precious": b"data"})


def test_nothing_outside_the_prefix_is_deleted_though_the_server_lists_it():
    done, left = bench(objects={"precious": b"data"}, listed=lambda it, _: list(it.server.objects))
    assert "lists precious" in done.stderr and left["precious"] == b"data"


def test_the_clean_up_outlasts_passing_errors():
    errors = [b"<DeleteResult><Error><Code>InternalError</Code></Error></DeleteResult>"] * 2

    def delete(handler):
        if not errors:
            return Plain.do_POST(handler)
        handler.body()
        handler.reply(200, errors.pop())

    done, left = bench("--duration=50ms", do_POST=delete)
    assert (done.returncode, left, errors) == (0, {}, [])


def test_a_stalled_get_does_not_hold_up_an_interruption_and_nohup_is_obeyed():
    asked = threading.Semaphore(0)

    def answer(handler, data):
        asked.release()
        if len(seen) < 3:
            time.sleep(0.2)
            seen.append(handler.reply(200, data))

    seen = []
    with serving(answer=answer) as (env, objects):
        command = ["nohup", BINARY, *BENCH, "--mix=get", "--duration=10m"]
        process = subprocess.Popen(command, env=env, stdout=subprocess.PIPE)
        try:
            assert asked.acquire(timeout=60)
            process.send_signal(signal.SIGHUP)
            # Three are answered, and the fourth never is.
            assert all(asked.acquire(timeout=30) for _ in range(3))
            process.send_signal(signal.SIGINT)
            process.communicate(timeout=30)
            assert (process.returncode, objects) == (1, {})
        finally:
            process.kill()


def test_a_fixed_rate_counts_every_wait():
    def slowly(handler, data):
        time.sleep(0.1)
        handler.reply(200, data)

    row = only_row(bench("--mix=get", "--duration=2s", "--rate=100", answer=slowly)[0])
    # Each request was due 10 ms after the one before, and began 100 ms or more after it.
    assert row["succeeded"] > 1 and row["max_ms"] > 90 * row["succeeded"]
    assert row["succeeded"] + row["unsent"] == 200


def test_a_stall_up_to_the_end_shows_in_the_median():
    def answer(handler, data):
        time.sleep(2 * (len(seen) == 10))
        seen.append(handler.reply(200, data))

    seen = []
    row = only_row(bench("--mix=get", "--duration=2s", "--rate=50", answer=answer)[0])
    assert row["succeeded"] <= 11 and row["p50_ms"] > 700


def test_a_fixed_rate_is_not_exceeded():
    row = only_row(bench("--mix=put", "--rate=5", "--duration=1s")[0])
    assert row["succeeded"] + row["unsent"] == 5 and row["seconds"] >= 1
