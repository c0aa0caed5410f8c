"""Multipart uploads."""

import hashlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import MIB
from test_s3_objects import CHECKSUMS, b64, noise, outcome, read, refused
from test_s3_wire import Wire

FIRST, LAST = noise(5 * MIB, 1), noise(1000, 2)


class Upload:
    def __init__(self, s3, bucket, key="k", **options):
        self.s3 = s3
        self.id = s3.create_multipart_upload(Bucket=bucket, Key=key, **options)["UploadId"]
        self.at = {"Bucket": bucket, "Key": key, "UploadId": self.id}

    def part(self, number, data, **checksum):
        etag = self.s3.upload_part(**self.at, PartNumber=number, Body=data, **checksum)["ETag"]
        return {"PartNumber": number, "ETag": etag, **checksum}

    def complete(self, parts, **options):
        document = {"Parts": parts}
        return self.s3.complete_multipart_upload(**self.at, MultipartUpload=document, **options)


def test_an_upload_joins_the_listed_parts(s3, bucket):
    upload = Upload(s3, bucket, ContentType="a/b", Metadata={"m": "1"})
    upload.part(1, b"replaced")
    upload.part(300, b"left out")
    parts = [upload.part(1, FIRST), upload.part(10_000, LAST)]
    listing = s3.get_paginator("list_parts").paginate(**upload.at, PaginationConfig={"PageSize": 2})
    listed = [(part["PartNumber"], part["Size"]) for page in listing for part in page["Parts"]]
    assert listed == [(1, len(FIRST)), (300, 8), (10_000, len(LAST))]
    assert outcome(s3.head_object, Bucket=bucket, Key="k") == "404"

    digest = hashlib.md5(hashlib.md5(FIRST).digest() + hashlib.md5(LAST).digest()).hexdigest()
    assert upload.complete(parts)["ETag"] == f'"{digest}-2"'
    got = s3.get_object(Bucket=bucket, Key="k")
    assert (got["ContentType"], got["Metadata"]) == ("a/b", {"m": "1"})
    assert got["Body"].read() == FIRST + LAST
    across = f"bytes={len(FIRST) - 3}-{len(FIRST) + 2}"
    assert read(s3, bucket, "k", Range=across) == FIRST[-3:] + LAST[:3]
    assert outcome(s3.list_parts, **upload.at) == "NoSuchUpload"
    assert "Uploads" not in s3.list_multipart_uploads(Bucket=bucket)


def test_an_empty_part_makes_an_empty_object(s3, bucket):
    upload = Upload(s3, bucket)
    upload.complete([upload.part(1, b"")])
    assert read(s3, bucket, "k") == b""


def test_a_refused_completion_changes_nothing(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    upload = Upload(s3, bucket)
    one, two = upload.part(1, b"1"), upload.part(2, b"2")
    for parts, options, code in [
        ([], {}, "MalformedXML"),
        ([two, one], {}, "InvalidPartOrder"),
        ([one, one], {}, "InvalidPartOrder"),
        ([one, two], {}, "EntityTooSmall"),
        ([one | {"ETag": two["ETag"]}], {}, "InvalidPart"),
        ([one | {"PartNumber": 3}], {}, "InvalidPart"),
        ([one | {"ChecksumCRC32": "AAAAAA=="}], {}, "InvalidPart"),
        ([one], {"MpuObjectSize": 2}, "InvalidRequest"),
        ([one], {"IfNoneMatch": "*"}, "PreconditionFailed"),
        ([one], {"IfMatch": one["ETag"]}, "PreconditionFailed"),
    ]:
        assert outcome(upload.complete, parts=parts, **options) == code
    assert outcome(upload.part, number=10_001, data=b"") == "InvalidArgument"
    assert read(s3, bucket, "k") == b"old"
    upload.complete([two])
    assert read(s3, bucket, "k") == b"2"


def test_racing_and_retried_completions_agree(s3, bucket):
    upload = Upload(s3, bucket)
    parts = [upload.part(1, FIRST), upload.part(2, LAST)]
    with ThreadPoolExecutor(6) as pool:
        etags = set(pool.map(lambda _: upload.complete(parts, IfNoneMatch="*")["ETag"], range(6)))
    assert etags == {upload.complete(parts)["ETag"]}
    assert outcome(upload.complete, parts=parts[:1]) == "NoSuchUpload"
    assert outcome(upload.part, number=1, data=b"late") == "NoSuchUpload"
    assert outcome(s3.abort_multipart_upload, **upload.at) == "NoSuchUpload"
    assert read(s3, bucket, "k") == FIRST + LAST
    s3.put_object(Bucket=bucket, Key="k", Body=b"newer")
    assert outcome(upload.complete, parts=parts) == "NoSuchUpload"
    assert read(s3, bucket, "k") == b"newer"


def test_an_abort_ends_only_its_own_upload(s3, bucket):
    aborted, kept = Upload(s3, bucket), Upload(s3, bucket)
    lost, part = aborted.part(1, b"lost"), kept.part(1, b"kept")
    s3.abort_multipart_upload(**aborted.at)
    assert outcome(aborted.complete, parts=[lost]) == "NoSuchUpload"
    for wrong in ({"Key": "other"}, {"UploadId": "nonsense"}):
        assert outcome(s3.abort_multipart_upload, **kept.at | wrong) == "NoSuchUpload"
    s3.delete_object(Bucket=bucket, Key="k")
    kept.complete([part])
    assert read(s3, bucket, "k") == b"kept"


@pytest.mark.parametrize(
    ("algorithm", "kind"),
    [(name, "COMPOSITE") for name in ("CRC32", "CRC32C", "SHA1", "SHA256")]
    + [(name, "FULL_OBJECT") for name in ("CRC32", "CRC32C", "CRC64NVME")],
)
def test_the_checksum_of_a_multipart_object(node, bucket, algorithm, kind):
    s3, digest, name = node.client_without_retries(), CHECKSUMS[algorithm], f"Checksum{algorithm}"
    upload = Upload(s3, bucket, ChecksumAlgorithm=algorithm, ChecksumType=kind)
    digests = [digest(FIRST), digest(LAST)]
    parts = [
        upload.part(1, FIRST, **{name: b64(digests[0])}),
        upload.part(2, LAST, **{name: b64(digests[1])}),
    ]
    if kind == "COMPOSITE":
        expected = b64(digest(b"".join(digests))) + "-2"
    else:
        expected = b64(digest(FIRST + LAST))
    with refused("BadDigest"):
        upload.complete(parts, **{name: b64(digests[0])})
    assert upload.complete(parts, ChecksumType=kind, **{name: expected})[name] == expected
    head = s3.head_object(Bucket=bucket, Key="k", ChecksumMode="ENABLED")
    assert (head[name], head["ChecksumType"]) == (expected, kind)


def test_checksums_that_cannot_be_joined_are_refused(s3, bucket):
    with refused("InvalidRequest"):
        Upload(s3, bucket, ChecksumAlgorithm="SHA1", ChecksumType="FULL_OBJECT")
    with refused("InvalidRequest"):
        Upload(s3, bucket, ChecksumAlgorithm="SHA1").part(1, b"", ChecksumCRC32="AAAAAA==")


def test_parts_are_copied_from_ranges(s3, bucket):
    data = noise(6 * MIB)
    s3.put_object(Bucket=bucket, Key="k", Body=data)
    s3.put_object(Bucket=bucket, Key="small", Body=b"tail")
    upload = Upload(s3, bucket)

    def copy(number, key, **options):
        source = {"Bucket": bucket, "Key": key}
        result = s3.upload_part_copy(**upload.at, PartNumber=number, CopySource=source, **options)
        return {"PartNumber": number, "ETag": result["CopyPartResult"]["ETag"]}

    with refused("InvalidArgument"):
        copy(1, "small", CopySourceRange="bytes=0-4")
    upload.complete([copy(1, "k", CopySourceRange=f"bytes=7-{5 * MIB + 6}"), copy(2, "small")])
    assert read(s3, bucket, "k") == data[7 : 5 * MIB + 7] + b"tail"


def test_thousands_of_parts_under_a_long_key_are_paged_and_aborted(node, s3, bucket):
    upload, numbers = Upload(s3, bucket, "k" * 1000), [*range(1, 2500), 10_000]

    def send(share):
        with Wire(node) as wire:
            for number in share:
                target = f"/{bucket}/{'k' * 1000}?partNumber={number}&uploadId={upload.id}"
                assert wire.put(target, b"x") == (200, b"")

    with ThreadPoolExecutor(16) as pool:
        list(pool.map(send, [numbers[start::16] for start in range(16)]))
    pages = [page["Parts"] for page in s3.get_paginator("list_parts").paginate(**upload.at)]
    assert [len(page) for page in pages] == [1000, 1000, 500]
    assert [part["PartNumber"] for page in pages for part in page] == numbers
    s3.abort_multipart_upload(**upload.at)
    assert outcome(s3.list_parts, **upload.at) == "NoSuchUpload"
    assert "Uploads" not in s3.list_multipart_uploads(Bucket=bucket)
