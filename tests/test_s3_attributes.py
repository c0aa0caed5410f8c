"""Tags, attributes, reads by part, and the checksums that go with them."""

import hashlib

import pytest

from test_s3_multipart import FIRST, LAST, Upload
from test_s3_objects import b64, outcome
from test_s3_wire import Wire


def tag_set(pairs):
    return {"TagSet": [{"Key": key, "Value": value} for key, value in pairs]}


def test_tags_are_kept_copied_and_limited(s3, bucket):
    at = {"Bucket": bucket, "Key": "k"}
    s3.put_object(**at, Body=b"1", Tagging="b=%3C%C3%A9%3E&a")
    before = s3.head_object(**at)
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=at)
    assert (
        s3.get_object_tagging(Bucket=bucket, Key="copy")["TagSet"]
        == tag_set([("a", ""), ("b", "<é>")])["TagSet"]
    )
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=at, TaggingDirective="REPLACE")
    assert s3.get_object_tagging(Bucket=bucket, Key="copy")["TagSet"] == []
    for pairs in (
        [(str(n), "") for n in range(11)],
        [("k" * 129, "")],
        [("k", "v" * 257)],
        [("k", "1"), ("k", "2")],
    ):
        assert outcome(s3.put_object_tagging, **at, Tagging=tag_set(pairs)) == "InvalidTag"
    s3.put_object_tagging(**at, Tagging=tag_set([("é" * 128, "é" * 256)]))
    after = s3.get_object(**at)
    assert (after["TagCount"], after["ETag"], after["LastModified"]) == (
        1,
        before["ETag"],
        before["LastModified"],
    )


def test_parts_can_be_listed_and_read_with_their_own_checksums(s3, bucket):
    at, upload = {"Bucket": bucket, "Key": "k"}, Upload(s3, bucket, ChecksumAlgorithm="SHA256")
    sums = [b64(hashlib.sha256(data).digest()) for data in (FIRST, LAST)]
    upload.complete(
        [
            upload.part(1, FIRST, ChecksumSHA256=sums[0]),
            upload.part(2, LAST, ChecksumSHA256=sums[1]),
        ]
    )
    got = s3.get_object(**at, PartNumber=2)
    assert (got["PartsCount"], got["ChecksumSHA256"], got["Body"].read()) == (2, sums[1], LAST)
    assert got["ContentRange"].startswith(f"bytes {len(FIRST)}-")
    assert outcome(s3.get_object, **at, PartNumber=3) == "InvalidPartNumber"
    assert outcome(s3.get_object, **at, PartNumber=1, Range="bytes=0-1") == "InvalidRequest"
    wanted = ["ObjectSize", "ObjectParts", "Checksum"]
    found = s3.get_object_attributes(**at, ObjectAttributes=wanted, PartNumberMarker=1)
    assert found["ObjectSize"] == len(FIRST + LAST) and "ETag" not in found
    assert found["Checksum"]["ChecksumType"] == "COMPOSITE"
    assert found["ObjectParts"]["Parts"] == [
        {"PartNumber": 2, "Size": len(LAST), "ChecksumSHA256": sums[1]}
    ]


# The xxHash values are those of the reference library for the same nine bytes.
@pytest.mark.parametrize(
    ("name", "digest"),
    [
        ("sha512", hashlib.sha512(b"123456789").hexdigest()),
        ("md5", hashlib.md5(b"123456789").hexdigest()),
        ("xxhash64", "8cb841db40e6ae83"),
        ("xxhash3", "72dcb18b67a17dff"),
        ("xxhash128", "33119477ede5dcd5e9716427681d5860"),
    ],
)
def test_the_newer_checksums_are_verified_and_kept(node, bucket, name, digest):
    header, target = {f"x_amz_checksum_{name}": b64(bytes.fromhex(digest))}, f"/{bucket}/k"
    with Wire(node) as wire:
        assert wire.put(target, b"123456789", **header)[0] == 200
        assert wire.put(target, b"123456780", **header) == (400, "BadDigest")
        assert wire.ask("GET", target, x_amz_checksum_mode="ENABLED") == (200, b"123456789")
        assert wire.headers[f"x-amz-checksum-{name}"] == b64(bytes.fromhex(digest))
