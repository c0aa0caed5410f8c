"""Buckets and objects, through boto3 at its default settings."""

import base64
import hashlib
import random
import threading
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import timedelta

import pytest
from botocore.exceptions import ClientError

from harness import MIB, wait_for

SIZES = [0, 1, 4096, 65536, 65537, 4 * MIB, 4 * MIB + 1, 9 * MIB + 7]


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def b64(data):
    return base64.b64encode(data).decode()


def read(s3, bucket, key, **options):
    return s3.get_object(Bucket=bucket, Key=key, **options)["Body"].read()


def outcome(call, **arguments):
    try:
        call(**arguments)
    except ClientError as error:
        return error.response["Error"]["Code"]
    return "ok"


@contextmanager
def refused(code):
    with pytest.raises(ClientError) as caught:
        yield
    assert caught.value.response["Error"]["Code"] == code


def reflected_crc(polynomial, size):
    def crc(data):
        value = ones = (1 << 8 * size) - 1
        for byte in data:
            value = table[(value ^ byte) & 255] ^ value >> 8
        return (value ^ ones).to_bytes(size)

    table = list(range(256))
    for _ in range(8):
        table = [entry >> 1 ^ polynomial * (entry & 1) for entry in table]
    return crc


CHECKSUMS = {
    "CRC32": lambda data: zlib.crc32(data).to_bytes(4),
    "CRC32C": reflected_crc(0x82F63B78, 4),
    "CRC64NVME": reflected_crc(0x9A6C9329AC4BC9B5, 8),
    "SHA1": lambda data: hashlib.sha1(data).digest(),
    "SHA256": lambda data: hashlib.sha256(data).digest(),
}


def test_a_bucket_from_creation_to_deletion(s3, bucket):
    s3.head_bucket(Bucket=bucket)
    assert s3.get_bucket_location(Bucket=bucket)["LocationConstraint"] is None
    s3.put_object(Bucket=bucket, Key="k", Body=b"x")
    s3.create_bucket(Bucket=bucket)
    assert bucket in [entry["Name"] for entry in s3.list_buckets()["Buckets"]]
    with refused("BucketNotEmpty"):
        s3.delete_bucket(Bucket=bucket)
    s3.delete_object(Bucket=bucket, Key="k")
    s3.create_multipart_upload(Bucket=bucket, Key="k")
    s3.delete_bucket(Bucket=bucket)
    for call in (s3.get_object, s3.put_object, s3.delete_object):
        assert outcome(call, Bucket=bucket, Key="k") == "NoSuchBucket"
    assert outcome(s3.delete_bucket, Bucket=bucket) == "NoSuchBucket"
    assert bucket not in [entry["Name"] for entry in s3.list_buckets()["Buckets"]]
    s3.create_bucket(Bucket=bucket)
    assert "Uploads" not in s3.list_multipart_uploads(Bucket=bucket)


@pytest.mark.parametrize("name", ["ab", "Upper", "a_b", "-ab", "a..b", "10.0.0.1", "a" * 64])
def test_bad_bucket_names(s3, name):
    with refused("InvalidBucketName"):
        s3.create_bucket(Bucket=name)


def test_a_bucket_in_another_region_is_refused(s3):
    with refused("IllegalLocationConstraintException"):
        s3.create_bucket(Bucket="far", CreateBucketConfiguration={"LocationConstraint": "EU"})


def test_no_acknowledged_object_vanishes_with_its_bucket(node, s3):
    other = node.client()
    for attempt, delay in enumerate([0, 0.001, 0.003, 0.01, 0.1, 0.24, 0.25, 0.26, 0.27, 0.3]):
        name = f"doomed-{attempt}"
        s3.create_bucket(Bucket=name)
        other.head_bucket(Bucket=name)
        with ThreadPoolExecutor(1) as pool:
            deletion = pool.submit(outcome, s3.delete_bucket, Bucket=name)
            threading.Event().wait(delay)
            put = outcome(other.put_object, Bucket=name, Key="k", Body=b"kept")
        assert (put, deletion.result()) in [("ok", "BucketNotEmpty"), ("NoSuchBucket", "ok")]
        if put == "ok":
            assert read(s3, name, "k") == b"kept"


@pytest.mark.parametrize("size", SIZES)
def test_round_trip(s3, bucket, size):
    data = noise(size)
    etag = f'"{hashlib.md5(data).hexdigest()}"'
    assert s3.put_object(Bucket=bucket, Key="k", Body=data)["ETag"] == etag
    head = s3.head_object(Bucket=bucket, Key="k")
    assert (head["ContentLength"], head["ETag"]) == (size, etag)
    assert read(s3, bucket, "k") == data
    s3.delete_object(Bucket=bucket, Key="k")
    s3.delete_object(Bucket=bucket, Key="k")
    with refused("NoSuchKey"):
        read(s3, bucket, "k")


def test_concurrent_uploads_get_their_own_etags(s3, bucket):
    bodies = [noise(size + seed, seed) for size in (4096, 300_000, 5 * MIB) for seed in range(8)]

    def put(index):
        return s3.put_object(Bucket=bucket, Key=str(index), Body=bodies[index])["ETag"]

    with ThreadPoolExecutor(10) as pool:
        etags = list(pool.map(put, range(len(bodies))))
    assert etags == [f'"{hashlib.md5(body).hexdigest()}"' for body in bodies]


def test_keys_are_opaque(s3, bucket):
    keys = ["a", "a/", "a/b", "a//b", "/a", "a/../b", " +%2F&<>\"'?#", "é☃𝄞", "\x01\r\n", "é" * 512]
    for key in keys:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode())
    assert [read(s3, bucket, key).decode() for key in keys] == keys
    listed = [entry["Key"] for entry in s3.list_objects_v2(Bucket=bucket)["Contents"]]
    assert listed == sorted(keys, key=str.encode)
    with refused("KeyTooLongError"):
        s3.put_object(Bucket=bucket, Key="k" * 1025)


@pytest.mark.parametrize("size", [1000, 9 * MIB])
def test_ranges(s3, bucket, size):
    data = noise(size)
    s3.put_object(Bucket=bucket, Key="k", Body=data)
    for text, first, end in [
        ("0-0", 0, 1),
        ("-10", size - 10, size),
        (f"{size // 3}-", size // 3, size),
        (f"{size // 3}-{size // 2}", size // 3, size // 2 + 1),
        (f"7-{size * 2}", 7, size),
    ]:
        got = s3.get_object(Bucket=bucket, Key="k", Range=f"bytes={text}")
        assert got["ContentRange"] == f"bytes {first}-{end - 1}/{size}"
        assert got["Body"].read() == data[first:end]
        assert "ChecksumCRC32" not in got
    with refused("InvalidRange"):
        read(s3, bucket, "k", Range=f"bytes={size}-")


def test_metadata_and_overrides(s3, bucket):
    stored = {
        "ContentType": "text/plain",
        "CacheControl": "no-cache",
        "ContentDisposition": 'attachment; filename="a  b"',
        "ContentEncoding": "gzip",
        "ContentLanguage": "en",
        "Metadata": {"colour": "deep  blue", "empty": ""},
    }
    s3.put_object(Bucket=bucket, Key="k", **stored)
    head = s3.head_object(Bucket=bucket, Key="k")
    assert {name: head[name] for name in stored} == stored
    assert s3.get_object(Bucket=bucket, Key="k", ResponseContentType="a/b")["ContentType"] == "a/b"
    with refused("InvalidArgument"):
        read(s3, bucket, "k", ResponseContentType="a\r\nb: c")
    with refused("MetadataTooLarge"):
        s3.put_object(Bucket=bucket, Key="k", Metadata={"a": "x" * 2048})


def test_conditional_reads(s3, bucket):
    etag = s3.put_object(Bucket=bucket, Key="k")["ETag"]
    time = s3.head_object(Bucket=bucket, Key="k")["LastModified"]
    before = time - timedelta(seconds=1)
    for conditions, expected in [
        ({"IfMatch": f'"other", {etag}'}, "ok"),
        ({"IfMatch": '"other"'}, "PreconditionFailed"),
        ({"IfNoneMatch": etag}, "304"),
        ({"IfModifiedSince": time}, "304"),
        ({"IfModifiedSince": before}, "ok"),
        ({"IfUnmodifiedSince": before}, "PreconditionFailed"),
        ({"IfMatch": etag, "IfUnmodifiedSince": before}, "ok"),
        ({"IfNoneMatch": '"other"', "IfModifiedSince": time}, "ok"),
    ]:
        assert outcome(s3.get_object, Bucket=bucket, Key="k", **conditions) == expected, conditions


@pytest.mark.parametrize("size", [10, 100_000])
def test_one_of_many_conditional_writers_wins(s3, bucket, size):
    def race(seeds, **condition):
        def put(seed):
            body = noise(size, seed)
            return outcome(s3.put_object, Bucket=bucket, Key="k", Body=body, **condition)

        with ThreadPoolExecutor(8) as pool:
            results = list(pool.map(put, seeds))
        assert sorted(results) == ["PreconditionFailed"] * 7 + ["ok"]
        assert read(s3, bucket, "k") == noise(size, seeds[results.index("ok")])
        return s3.head_object(Bucket=bucket, Key="k")["ETag"]

    assert outcome(s3.put_object, Bucket=bucket, Key="k", IfMatch='"x"') == "NoSuchKey"
    first = race(range(8), IfNoneMatch="*")
    second = race(range(8, 16), IfMatch=first)
    assert outcome(s3.delete_object, Bucket=bucket, Key="k", IfMatch=first) == "PreconditionFailed"
    s3.delete_object(Bucket=bucket, Key="k", IfMatch=second)
    assert outcome(s3.head_object, Bucket=bucket, Key="k") == "404"


@pytest.mark.parametrize("algorithm", CHECKSUMS)
@pytest.mark.parametrize("size", [100, 70_000])
def test_checksums_are_verified_and_returned(node, bucket, algorithm, size):
    s3, data, name = node.client_without_retries(), noise(size), f"Checksum{algorithm}"
    claim = {name: b64(CHECKSUMS[algorithm](data))}
    assert s3.put_object(Bucket=bucket, Key="k", Body=data, **claim)[name] == claim[name]
    with refused("BadDigest"):
        s3.put_object(Bucket=bucket, Key="k", Body=data + b"!", **claim)
    head = s3.head_object(Bucket=bucket, Key="k", ChecksumMode="ENABLED")
    assert (head[name], head["ChecksumType"]) == (claim[name], "FULL_OBJECT")
    assert name not in s3.head_object(Bucket=bucket, Key="k")
    assert read(s3, bucket, "k") == data


@pytest.mark.parametrize("size", [0, 100, 5 * MIB])
def test_copies(s3, bucket, size):
    data, source = noise(size), {"Bucket": bucket, "Key": "a +?é"}
    etag = s3.put_object(**source, Body=data, Metadata={"v": "1"})["ETag"]
    result = s3.copy_object(Bucket=bucket, Key="copy", CopySource=source, CopySourceIfMatch=etag)
    assert result["CopyObjectResult"]["ETag"] == etag
    with refused("PreconditionFailed"):
        s3.copy_object(Bucket=bucket, Key="no", CopySource=source, CopySourceIfNoneMatch=etag)
    with refused("PreconditionFailed"):
        s3.copy_object(Bucket=bucket, Key="copy", CopySource=source, IfNoneMatch="*")
    with refused("InvalidRequest"):
        s3.copy_object(**source, CopySource=source)
    for options in ({}, {"ChecksumAlgorithm": "SHA256"}):
        s3.copy_object(
            **source, CopySource=source, MetadataDirective="REPLACE", Metadata={"v": "2"}, **options
        )
        got = s3.get_object(**source)
        assert (got["Metadata"], got["Body"].read()) == ({"v": "2"}, data)
    assert got["ChecksumSHA256"] == b64(CHECKSUMS["SHA256"](data))
    s3.delete_object(**source)
    got = s3.get_object(Bucket=bucket, Key="copy")
    assert (got["Metadata"], got["Body"].read()) == ({"v": "1"}, data)
    with refused("NoSuchKey"):
        s3.copy_object(Bucket=bucket, Key="copy", CopySource=source)


def test_deleting_many(s3, bucket):
    keys = [" a ", "b&<c>", "kept"]
    for key in keys:
        s3.put_object(Bucket=bucket, Key=key)
    objects = [{"Key": key} for key in [*keys[:2], "absent"]]
    objects += [{"Key": "kept", "VersionId": "1"}, {"Key": "kept", "ETag": '"other"'}]
    result = s3.delete_objects(Bucket=bucket, Delete={"Objects": objects})
    assert [entry["Key"] for entry in result["Deleted"]] == [*keys[:2], "absent"]
    assert [entry["Code"] for entry in result["Errors"]] == [
        "InvalidArgument",
        "PreconditionFailed",
    ]
    assert "Deleted" not in s3.delete_objects(
        Bucket=bucket, Delete={"Objects": objects[:1], "Quiet": True}
    )
    with refused("MalformedXML"):
        s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "kept"}] * 1001})
    assert [entry["Key"] for entry in s3.list_objects(Bucket=bucket)["Contents"]] == ["kept"]


def test_an_over_long_key_is_reported_cut_and_deletes_nothing(s3, bucket):
    key = "k" * 1023
    s3.put_object(Bucket=bucket, Key=key)
    result = s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": key + "é" * 5000}]})
    assert [(e["Key"], e["Code"]) for e in result["Errors"]] == [(key, "KeyTooLongError")]
    assert read(s3, bucket, key) == b""


def test_missing_features_are_refused_and_change_nothing(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    for call, options in [
        (s3.put_object, {"ServerSideEncryption": "aws:kms"}),
        (s3.put_object, {"BucketKeyEnabled": True}),
        (s3.put_object, {"WebsiteRedirectLocation": "/other"}),
        (s3.put_object, {"ObjectLockEventHold": "ON"}),
        (s3.put_object, {"WriteOffsetBytes": 3}),
        (s3.put_object, {"IfNoneMatch": '"etag"'}),
        (s3.restore_object, {"RestoreRequest": {"Days": 1}}),
        (s3.get_object_torrent, {}),
        (s3.delete_object, {"MFA": "1 2"}),
    ]:
        assert outcome(call, Bucket=bucket, Key="k", **options) == "NotImplemented", options
    for call in (s3.delete_bucket_website, s3.get_bucket_replication, s3.get_bucket_logging):
        assert outcome(call, Bucket=bucket) == "NotImplemented"
    assert s3.get_object_tagging(Bucket=bucket, Key="k")["TagSet"] == []
    assert read(s3, bucket, "k") == b"old"


def test_requests_are_counted(node, s3, bucket):
    assert outcome(s3.get_object_tagging, Bucket=bucket, Key="absent") == "NoSuchKey"
    line = 'scree_s3_requests_total{operation="GetObjectTagging",status="404"} 1\n'
    assert wait_for(lambda: line in node.admin("/metrics")[1], "the counter")


def test_the_cli_copies_moves_and_removes(node, s3, bucket, tmp_path):
    data = noise(20 * MIB)
    (tmp_path / "file").write_bytes(data)
    node.aws("s3", "cp", tmp_path / "file", f"s3://{bucket}/a b")
    node.aws("s3", "mv", f"s3://{bucket}/a b", f"s3://{bucket}/moved")
    node.aws("s3", "cp", f"s3://{bucket}/moved", tmp_path / "back")
    assert (tmp_path / "back").read_bytes() == data
    assert node.aws("s3", "ls", f"s3://{bucket}").split()[2:] == [str(len(data)), "moved"]
    node.aws("s3", "rb", "--force", f"s3://{bucket}")
    assert outcome(s3.head_bucket, Bucket=bucket) == "404"
