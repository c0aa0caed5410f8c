"""Signatures, framing and bad input, over raw sockets."""

import hashlib
import hmac
import http.client
import re
import select
import signal
import socket
import time
from urllib.parse import urlsplit

import pytest

from harness import MIB, wait_for
from test_s3_objects import CHECKSUMS, b64, noise, read

UNSIGNED_TRAILER = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
SIGNED = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def md5(data):
    return b64(hashlib.md5(data).digest())


def chunked(data, size, trailers=b""):
    pieces = [data[at : at + size] for at in range(0, len(data), size)]
    return b"".join(b"%x\r\n%b\r\n" % (len(p), p) for p in pieces) + b"0\r\n%b\r\n" % trailers


class Wire:
    """One connection, with a signer that shares no code with boto3 or Scree."""

    def __init__(self, node):
        self.node = node
        self.socket = socket.create_connection(("127.0.0.1", node.port), timeout=20)
        self.file = self.socket.makefile("rb")
        self.send = self.socket.sendall

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.file.close()
        self.socket.close()

    def sign(self, kind, *lines):
        key = f"AWS4{self.node.secret_key}".encode()
        for part in [*self.scope.split("/"), "\n".join([kind, self.time, self.scope, *lines])]:
            key = hmac.digest(key, part.encode(), "sha256")
        self.signature = key.hex()
        return self.signature

    def head(self, method, target, payload="UNSIGNED-PAYLOAD", skew=0, **headers):
        self.time = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(time.time() + skew))
        self.scope = f"{self.time[:8]}/{self.node.region}/s3/aws4_request"
        headers |= {"host": "scree", "x_amz_date": self.time, "x_amz_content_sha256": payload}
        fields = sorted((name.replace("_", "-"), value) for name, value in headers.items())
        names = ";".join(name for name, _ in fields)
        # A list stands for a repeated header.
        fields = [(name, v if isinstance(v, list) else [str(v)]) for name, v in fields]
        signed = [f"{name}:{','.join(values)}" for name, values in fields]
        lines = [f"{name}:{value}" for name, values in fields for value in values]
        path, _, query = target.partition("?")
        canonical = "\n".join([method, path, query, *signed, "", names, payload])
        lines.append(
            f"Authorization: AWS4-HMAC-SHA256 Credential={self.node.access_key}/{self.scope},"
            f"SignedHeaders={names},"
            f"Signature={self.sign('AWS4-HMAC-SHA256', sha256(canonical.encode()))}"
        )
        return "\r\n".join([f"{method} {target} HTTP/1.1", *lines, "", ""]).encode()

    def response(self):
        """The status and the body, or in the body's place the code of an error."""
        status = int(self.file.readline().split()[1])
        self.headers = http.client.parse_headers(self.file)
        body = self.file.read(int(self.headers.get("Content-Length", 0)))
        return status, re.search("<Code>(.*?)<", body.decode())[1] if status >= 400 else body

    def put(self, target, body, **options):
        return self.ask("PUT", target, body, **options)

    def ask(self, method, target, body=b"", **options):
        self.send(self.head(method, target, content_length=len(body), **options) + body)
        return self.response()

    def follow(self, method, url, body=b""):
        url = urlsplit(url)
        head = f"{method} {url.path}?{url.query} HTTP/1.1\r\nHost: {url.netloc}\r\n"
        self.send(f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body)
        return self.response()


@pytest.fixture
def wire(node):
    with Wire(node) as wire:
        yield wire


@pytest.fixture
def guarded(s3, bucket):
    """The path of an object that the test must leave as it was."""
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    yield f"/{bucket}/k"
    assert read(s3, bucket, "k") == b"old"


@pytest.mark.parametrize("config", [{}, {"signature_version": "s3v4"}], ids=["default", "v4"])
def test_presigned_urls(node, wire, bucket, config):
    presign = node.client(**config).generate_presigned_url
    at = {"Bucket": bucket, "Key": "a +é"}
    assert wire.follow("PUT", presign("put_object", at), b"data") == (200, b"")
    url = presign("get_object", at | {"ResponseContentType": "a/b; c=d"})
    assert wire.follow("GET", url) == (200, b"data")
    assert wire.headers["Content-Type"] == "a/b; c=d"
    assert wire.follow("DELETE", url) == (403, "SignatureDoesNotMatch")
    assert wire.follow("GET", url.replace("%C3%A9", "e")) == (403, "SignatureDoesNotMatch")
    assert wire.follow("GET", url + "&tagging") == (403, "SignatureDoesNotMatch")
    copy = presign("put_object", at) + f"&x-amz-copy-source={bucket}/secret"
    assert wire.follow("PUT", copy) == (403, "SignatureDoesNotMatch")
    assert wire.follow("GET", presign("list_objects", {"Bucket": bucket}))[0] == 200
    brief = presign("get_object", at, ExpiresIn=1)
    assert wait_for(lambda: wire.follow("GET", brief) == (403, "AccessDenied"), "expiry", 10)


def test_bad_credentials(node, wire, guarded):
    assert wire.follow("DELETE", node.endpoint + guarded) == (403, "AccessDenied")
    for skew in (-1000, 1000):
        assert wire.put(guarded, b"", skew=skew) == (403, "RequestTimeTooSkewed")
    head = wire.head("DELETE", guarded)
    for old, new, expected in [
        (wire.signature, "0" * 64, (403, "SignatureDoesNotMatch")),
        (wire.signature, "", (403, "SignatureDoesNotMatch")),
        (node.access_key, "STRANGER", (403, "InvalidAccessKeyId")),
        (node.region, "elsewhere", (400, "AuthorizationHeaderMalformed")),
        ("host:", "x-amz-meta-unsigned: 1\r\nhost:", (403, "AccessDenied")),
    ]:
        wire.send(head.replace(old.encode(), new.encode()))
        assert wire.response() == expected


@pytest.mark.parametrize("size", [100, 5 * MIB])
def test_wrong_digests(wire, guarded, size):
    data = noise(size)
    assert wire.put(guarded, data, payload=sha256(b"")) == (400, "XAmzContentSHA256Mismatch")
    assert wire.put(guarded, data, content_md5=b64(bytes(16))) == (400, "BadDigest")
    assert wire.put(guarded, data, content_md5="short") == (400, "InvalidDigest")


@pytest.mark.parametrize("size", [100, 5 * MIB])
def test_a_body_cut_short(wire, guarded, size):
    wire.send(wire.head("PUT", guarded, content_length=size + 1) + noise(size))
    wire.socket.shutdown(socket.SHUT_WR)
    assert wire.response() == (400, "IncompleteBody")


@pytest.mark.parametrize("size", [0, 10, 65536, 65537, 4 * MIB, 4 * MIB + 70_000])
@pytest.mark.parametrize("framing", ["http", "aws", "both"])
def test_framing_stays_out_of_the_content(s3, wire, bucket, framing, size):
    body = data = noise(size)
    options = {}
    if framing != "http":
        trailer = f"x-amz-checksum-crc32:{b64(CHECKSUMS['CRC32'](data))}\r\n"
        body = chunked(data, 60_001, trailer.encode())
        options = {
            "payload": UNSIGNED_TRAILER,
            "content_encoding": "aws-chunked",
            "x_amz_trailer": "x-amz-checksum-crc32",
            "x_amz_decoded_content_length": size,
        }
    if framing == "aws":
        options["content_length"] = len(body)
    else:
        body = chunked(body, 7 if size < 100 else 33_333)
        options["transfer_encoding"] = "chunked"
    wire.send(wire.head("PUT", f"/{bucket}/k", **options) + body + wire.head("GET", f"/{bucket}/k"))
    assert wire.response() == (200, b"")
    assert wire.response() == (200, data)
    assert "Content-Encoding" not in wire.headers


GOOD_TRAILER = b"x-amz-checksum-crc32:%b\r\n" % b64(CHECKSUMS["CRC32"](b"hello")).encode()
GOOD = chunked(b"hello", 3, GOOD_TRAILER)


@pytest.mark.parametrize(
    ("body", "options", "code"),
    [
        (GOOD.replace(b"hel", b"Hel"), {}, "BadDigest"),
        (GOOD, {"x_amz_decoded_content_length": 4}, "IncompleteBody"),
        (GOOD, {"x_amz_decoded_content_length": 6}, "IncompleteBody"),
        (GOOD[:-2], {}, "IncompleteBody"),
        (GOOD[:15], {}, "IncompleteBody"),
        (GOOD + b"more", {}, "IncompleteBody"),
        (b"z" + GOOD, {}, "IncompleteBody"),
        (chunked(b"hello", 3), {}, "MalformedTrailerError"),
        (GOOD.replace(b"crc32", b"sha1"), {}, "MalformedTrailerError"),
        (GOOD, {"payload": "UNSIGNED-PAYLOAD"}, "InvalidRequest"),
    ],
)
def test_bad_aws_chunked_bodies(wire, guarded, body, options, code):
    declared = {
        "payload": UNSIGNED_TRAILER,
        "x_amz_trailer": "x-amz-checksum-crc32",
        "x_amz_decoded_content_length": 5,
    }
    assert wire.put(guarded, body, **declared | options) == (400, code)


def test_signed_chunks(s3, wire, bucket):
    def put(pieces, change=lambda body: body):
        size = sum(map(len, pieces))
        options = {"x_amz_decoded_content_length": size, "transfer_encoding": "chunked"}
        head, body = wire.head("PUT", f"/{bucket}/k", SIGNED, **options), b""
        for piece in [*pieces, b""]:
            link = wire.sign("AWS4-HMAC-SHA256-PAYLOAD", wire.signature, sha256(b""), sha256(piece))
            body += b"%x;chunk-signature=%b\r\n%b\r\n" % (len(piece), link.encode(), piece)
        wire.send(head + chunked(change(body), 50_000))
        return wire.response()

    assert put([noise(65536), b"genuine"]) == (200, b"")
    altered = put([b"genuine"], lambda body: body.replace(b"genuine", b"altered"))
    assert altered == (403, "SignatureDoesNotMatch")
    assert read(s3, bucket, "k") == noise(65536) + b"genuine"


def test_expect_continue_keeps_the_connection_in_step(wire, bucket):
    for body in (b"", b"data", b""):
        wire.send(wire.head("PUT", f"/{bucket}/k", content_length=len(body), expect="100-continue"))
        assert wire.response() == (100, b"")
        wire.send(body + wire.head("GET", f"/{bucket}/k"))
        assert [wire.response(), wire.response()] == [(200, b""), (200, body)]


def test_a_refusal_comes_instead_of_continue(wire):
    wire.send(wire.head("PUT", "/absent/k", content_length=5, expect="100-continue"))
    assert wire.response() == (404, "NoSuchBucket")
    assert (wire.headers["Connection"], wire.file.read()) == ("close", b"")


def test_an_early_refusal_outlasts_a_large_body(wire):
    assert wire.put("/absent/k", bytes(32 * MIB)) == (404, "NoSuchBucket")


def test_an_unread_body_is_not_taken_for_a_request(wire, guarded):
    assert wire.put("/absent/k", wire.head("DELETE", guarded)) == (404, "NoSuchBucket")
    wire.socket.shutdown(socket.SHUT_WR)
    assert wire.file.read() == b""


def test_a_write_into_a_bucket_deleted_meanwhile_is_refused(s3, wire, bucket):
    wire.send(wire.head("PUT", f"/{bucket}/k", content_length=1, expect="100-continue"))
    assert wire.response() == (100, b"")
    s3.delete_bucket(Bucket=bucket)
    s3.create_bucket(Bucket=bucket)
    wire.send(b"x")
    assert wire.response() == (404, "NoSuchBucket")
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0


@pytest.mark.parametrize(
    ("head", "code"),
    [
        (b"GET / HTTP/1.1\r\nLong: " + b"x" * 17_000, "RequestHeaderSectionTooLarge"),
        (b"GET / HTTP/1.1\r\n" + b"a: b\r\n" * 129 + b"\r\n", "RequestHeaderSectionTooLarge"),
        (b"\x16\x03\x01 nonsense\r\n\r\n", "BadRequest"),
        (b"PUT / HTTP/1.1\r\nContent-Length: -1\r\n\r\n", "BadRequest"),
        (b"GET /b/%ff HTTP/1.1\r\n\r\n", "InvalidURI"),
    ],
    ids=["long", "many", "nonsense", "negative", "not-utf-8"],
)
def test_bad_heads(wire, head, code):
    wire.send(head)
    assert wire.response() == (400, code)
    assert wire.file.read() == b""


def test_limits_are_applied_before_the_body_is_sent(node, guarded, bucket):
    for method, target, headers, expected in [
        ("PUT", guarded, {"content_length": (5 << 30) + 1}, (400, "EntityTooLarge")),
        ("PUT", guarded, {}, (411, "MissingContentLength")),
        (
            "POST",
            f"/{bucket}?delete=",
            {"content_length": 5 * MIB, "content_md5": md5(b"")},
            (400, "MaxMessageLengthExceeded"),
        ),
    ]:
        with Wire(node) as wire:
            wire.send(wire.head(method, target, **headers))
            assert wire.response() == expected


def test_bad_xml(wire, guarded, bucket):
    entity = b'<!DOCTYPE d [<!ENTITY e "k">]><Delete><Object><Key>&e;</Key></Object></Delete>'
    for body in (b"", b"<Delete><Object><Key>k</Key></Object>", b"<a>" * 10_000, entity):
        answer = wire.ask("POST", f"/{bucket}?delete=", body, content_md5=md5(body))
        assert answer == (400, "MalformedXML")


def test_a_promised_or_required_digest_must_come(wire, guarded, bucket):
    named = {"x_amz_sdk_checksum_algorithm": "CRC32"}
    assert wire.put(guarded, b"new", **named) == (400, "InvalidRequest")
    body = b"<Delete><Object><Key>k</Key></Object></Delete>"
    for options in ({}, named, {"payload": sha256(body)}):
        assert wire.ask("POST", f"/{bucket}?delete=", body, **options) == (400, "InvalidRequest")


def test_a_checksum_without_a_body_to_check_is_refused(wire, guarded):
    for method, query in [("GET", ""), ("DELETE", ""), ("POST", "?uploads=")]:
        answer = wire.ask(method, guarded + query, x_amz_checksum_crc32="AAAAAA==")
        assert answer == (501, "NotImplemented")


def test_repeats_are_joined_or_refused(wire, guarded, bucket):
    assert wire.put(guarded, b"", content_md5=[md5(b""), md5(b"x")]) == (400, "InvalidArgument")
    assert wire.ask("GET", guarded, range=["bytes=0-0", "bytes=1-1"]) == (400, "InvalidArgument")
    assert wire.ask("GET", f"/{bucket}?prefix=a&prefix=b") == (400, "InvalidArgument")
    path = f"/{bucket}/other"
    assert wire.put(path, b"x", content_md5=[md5(b"x")] * 2, x_amz_meta_a=["1", "2"])[0] == 200
    tags = ['"other"', wire.headers["ETag"]]
    assert wire.ask("GET", path, if_none_match=tags) == (304, b"")
    assert wire.ask("GET", path, if_match=tags) == (200, b"x")
    assert wire.headers["x-amz-meta-a"] == "1,2"


def test_idle_and_slow_connections_time_out(start_node):
    node = start_node(idle_timeout="1s", request_timeout="1s")
    node.client().create_bucket(Bucket="slow")
    with Wire(node) as wire:
        assert wire.file.read() == b""
    for in_body in (False, True):
        with Wire(node) as wire:
            head = wire.head("PUT", "/slow/k", content_length=1000)
            wire.send(head if in_body else head[:-4])
            # No single pause reaches the timeout; only the rate is too low.
            for _ in range(100):
                if select.select([wire.socket], [], [], 0.2)[0]:
                    break
                wire.send(b"x")
            else:
                pytest.fail("a trickle kept the request alive")
            assert wire.response() == (400, "RequestTimeout")


def test_a_stop_finishes_requests_in_flight(start_node):
    node = start_node()
    node.client().create_bucket(Bucket="last")
    with Wire(node) as idle, Wire(node) as busy:
        assert idle.put("/last/first", b"") == (200, b"")
        busy.send(busy.head("PUT", "/last/k", content_length=4, expect="100-continue"))
        assert busy.response() == (100, b"")
        node.process.send_signal(signal.SIGTERM)
        assert idle.file.read() == b""
        busy.send(b"data")
        assert busy.response() == (200, b"")
    assert node.process.wait(timeout=60) == 0
    node.serve()
    assert read(node.client(), "last", "k") == b"data"
