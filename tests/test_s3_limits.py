"""The bounds on memory and connections, against clients that stall."""

import select
from contextlib import ExitStack

import pytest

from test_s3_wire import Wire, md5

INLINE = bytes(64 << 10)


@pytest.fixture
def connect():
    with ExitStack() as stack:
        yield lambda node: stack.enter_context(Wire(node))


def one_core(start_node, **settings):
    node = start_node(drives=1, cores=1, **settings)
    with Wire(node) as wire:
        assert wire.put("/bucket", b"") == wire.put("/bucket/k", INLINE) == (200, b"")
    return node


def answers_soon(wire):
    return bool(select.select([wire.socket], [], [], 0.5)[0])


def test_a_connection_beyond_the_limit_waits_for_a_place(start_node, connect):
    node = one_core(start_node, connections_max=2)
    first, second, third = (connect(node) for _ in range(3))
    third.send(third.head("GET", "/bucket/k"))
    assert first.ask("GET", "/bucket/k") == second.ask("GET", "/bucket/k") == (200, INLINE)
    assert not answers_soon(third)
    first.__exit__()
    assert third.response() == (200, INLINE)


def test_a_reader_that_stops_loses_its_connection(start_node, connect):
    node = one_core(start_node, connections_max=1, request_timeout="1s", idle_timeout="10m")
    stalled, waiting = connect(node), connect(node)
    # More responses than the socket's buffers hold.
    stalled.send(stalled.head("GET", "/bucket/k") * 250)
    assert waiting.ask("GET", "/bucket/k") == (200, INLINE)


def test_a_small_get_waits_for_memory(start_node, connect):
    node = one_core(start_node, request_memory="64MiB")
    # These fill the eighth of the budget that small requests have.
    writers = [connect(node) for _ in range(128)]
    for wire in writers:
        wire.send(wire.head("PUT", "/bucket/w", content_length=len(INLINE), expect="100-continue"))
        assert wire.response() == (100, b"")
    reader = connect(node)
    reader.send(reader.head("GET", "/bucket/k"))
    assert not answers_soon(reader)
    writers[0].send(INLINE)
    assert reader.response() == (200, INLINE)


@pytest.mark.parametrize("operation", ["list", "delete"])
def test_large_unread_documents_count_against_the_budget(start_node, connect, operation):
    node = one_core(start_node, request_memory="64MiB")
    # Escaping makes each response about 6 MB, of which the budget holds nine at most.
    keys = [f"{number:04}" + '"' * 1020 for number in range(1000)]
    wire = connect(node)
    if operation == "list":
        for key in keys:
            assert wire.put("/bucket/" + key.replace('"', "%22"), b"")[0] == 200
        request = wire.head("GET", "/bucket")
    else:
        entries = "".join(f"<Object><Key>{key}</Key></Object>" for key in keys)
        body = f"<Delete>{entries}</Delete>".encode()
        options = {"content_length": len(body), "content_md5": md5(body)}
        request = wire.head("POST", "/bucket?delete=", **options) + body

    def status():
        reader = connect(node)
        reader.send(request)
        return int(reader.file.readline().split()[1])

    assert status() == 200
    assert any(status() == 503 for _ in range(9))
    assert wire.ask("GET", "/bucket/k") == (200, INLINE)
