"""Versioning, and object lock."""

from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest
from botocore.exceptions import ClientError

from harness import MIB, wait_for
from test_s3_multipart import Upload
from test_s3_objects import noise, outcome, read


def set_versioning(s3, bucket, status="Enabled"):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": status})


def versions(s3, bucket, page=1000, **options):
    """The key, id and being latest of each version; on each page, markers come last."""
    paginator = s3.get_paginator("list_object_versions")
    pages = paginator.paginate(Bucket=bucket, PaginationConfig={"PageSize": page}, **options)
    entries = [e for p in pages for e in p.get("Versions", []) + p.get("DeleteMarkers", [])]
    return [(entry["Key"], entry["VersionId"], entry["IsLatest"]) for entry in entries]


def test_versions_stack_and_unstack(node, s3, bucket):
    at, big = {"Bucket": bucket, "Key": "k"}, noise(MIB)
    assert "VersionId" not in s3.put_object(**at, Body=big)
    set_versioning(s3, bucket)
    second = s3.put_object(**at, Body=b"2", Tagging="n=2")["VersionId"]
    assert node.report("locate", f"{bucket}/k")["chunks"] == []
    marker = s3.delete_object(**at)["VersionId"]
    assert versions(s3, bucket, 1) == [
        ("k", marker, True),
        ("k", second, False),
        ("k", "null", False),
    ]
    with pytest.raises(ClientError, match="NoSuchKey") as caught:
        s3.get_object(**at)
    assert caught.value.response["ResponseMetadata"]["HTTPHeaders"]["x-amz-delete-marker"] == "true"
    assert outcome(s3.get_object, **at, VersionId=marker) == "MethodNotAllowed"
    assert outcome(s3.put_object, **at, IfMatch="*") == "NoSuchKey"
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0
    assert outcome(s3.delete_bucket, Bucket=bucket) == "BucketNotEmpty"
    assert s3.get_object_tagging(**at, VersionId=second)["TagSet"] == [{"Key": "n", "Value": "2"}]

    assert s3.delete_object(**at, VersionId=marker)["DeleteMarker"]
    assert read(s3, bucket, "k") == b"2"
    restored = s3.copy_object(**at, CopySource=at | {"VersionId": "null"})["VersionId"]
    assert outcome(s3.delete_object, **at, VersionId="null", IfMatchSize=1) == "PreconditionFailed"
    s3.delete_object(**at, VersionId="null", IfMatchSize=len(big))
    assert outcome(s3.get_object, **at, VersionId="null") == "NoSuchVersion"
    assert read(s3, bucket, "k") == big
    assert len(node.report("locate", f"{bucket}/k")["chunks"]) == 1

    set_versioning(s3, bucket, "Suspended")
    s3.put_object(**at, Body=b"3")
    s3.put_object(**at, Body=b"4")
    assert [version for _, version, _ in versions(s3, bucket)] == ["null", restored, second]
    assert s3.delete_object(**at)["VersionId"] == "null"
    doomed = [{"Key": key, "VersionId": version} for key, version, _ in versions(s3, bucket)]
    assert len(s3.delete_objects(Bucket=bucket, Delete={"Objects": doomed})["Deleted"]) == 3
    s3.delete_bucket(Bucket=bucket)


def test_pages_of_versions_neither_repeat_nor_skip(s3, bucket):
    for key in ("a", "a/", "a/b", "c", "e/f", "g"):
        s3.put_object(Bucket=bucket, Key=key)
    set_versioning(s3, bucket)
    for key in ("a", "a", "a/c", "b", "b", "b", "d/e", "g"):
        s3.put_object(Bucket=bucket, Key=key)
    whole = versions(s3, bucket)
    assert "".join(key for key, *_ in whole) == "aaaa/a/ba/cbbbcd/ee/fgg"
    for page in (1, 2, 3, 5):
        assert versions(s3, bucket, page) == whole
        assert versions(s3, bucket, page, Delimiter="/") == [v for v in whole if "/" not in v[0]]
        paginator = s3.get_paginator("list_object_versions")
        pages = paginator.paginate(
            Bucket=bucket, Delimiter="/", PaginationConfig={"PageSize": page}
        )
        assert [p for p in pages.search("CommonPrefixes[].Prefix") if p] == ["a/", "d/", "e/"]


def test_racing_writers_each_get_one_version(s3, bucket):
    set_versioning(s3, bucket)
    upload = Upload(s3, bucket)
    parts = [upload.part(1, b"parts")]
    with ThreadPoolExecutor(8) as pool:
        completions = {done["VersionId"] for done in pool.map(upload.complete, [parts] * 8)}
        puts = pool.map(lambda n: s3.put_object(Bucket=bucket, Key="k", Body=b"%d" % n), range(80))
        ids = [put["VersionId"] for put in puts]
    assert len(completions) == 1 and len(versions(s3, bucket)) == 81
    assert [int(read(s3, bucket, "k", VersionId=version)) for version in ids] == list(range(80))


def test_a_locked_version_stays_until_it_is_released(s3, bucket):
    at, now = {"Bucket": bucket, "Key": "k"}, datetime.now(UTC)
    rule = {"DefaultRetention": {"Mode": "GOVERNANCE", "Days": 2}}
    locking = {
        "Bucket": bucket,
        "ObjectLockConfiguration": {"ObjectLockEnabled": "Enabled", "Rule": rule},
    }
    s3.put_object(**at, Body=b"from before")
    assert outcome(s3.put_object, **at, ObjectLockLegalHoldStatus="ON") == "InvalidRequest"
    assert outcome(s3.put_object_lock_configuration, **locking) == "InvalidBucketState"
    set_versioning(s3, bucket)
    s3.put_object_lock_configuration(**locking)
    assert outcome(set_versioning, s3=s3, bucket=bucket, status="Suspended") == "InvalidBucketState"

    def removal(version, bypass=True):
        return outcome(s3.delete_object, **at, VersionId=version, BypassGovernanceRetention=bypass)

    s3.put_object_legal_hold(**at, LegalHold={"Status": "ON"})
    governed = s3.put_object(**at)["VersionId"]
    assert s3.head_object(**at)["ObjectLockRetainUntilDate"] - now >= timedelta(days=2)
    assert [removal("null"), removal(governed, False), removal(governed)] == [
        "AccessDenied"
    ] * 2 + ["ok"]
    s3.put_object_legal_hold(**at, LegalHold={"Status": "OFF"})
    assert removal("null", False) == "ok"

    def retain(version, mode, until):
        retention = {"Retention": {"Mode": mode, "RetainUntilDate": until}}
        return outcome(
            s3.put_object_retention,
            **at,
            VersionId=version,
            BypassGovernanceRetention=True,
            **retention,
        )

    until = now + timedelta(days=1)
    kept = s3.put_object(**at, ObjectLockMode="COMPLIANCE", ObjectLockRetainUntilDate=until)[
        "VersionId"
    ]
    assert removal(kept) == retain(kept, "GOVERNANCE", until) == "AccessDenied"
    assert retain(kept, "COMPLIANCE", until - timedelta(hours=1)) == "AccessDenied"
    assert retain(kept, "COMPLIANCE", until + timedelta(hours=1)) == "ok"

    brief, until = s3.put_object(**at)["VersionId"], datetime.now(UTC) + timedelta(seconds=3)
    assert retain(brief, "COMPLIANCE", until) == "ok"
    wait_for(lambda: removal(brief) == "ok", "the retention to end")
    assert datetime.now(UTC) >= until.replace(microsecond=0)


def test_versions_can_be_removed_from_a_full_pool(start_node):
    s3 = start_node(drives=1, drive_size="96MiB").client_without_retries()
    s3.create_bucket(Bucket="full")
    s3.put_object(Bucket="full", Key="from before", Body=b"1")
    set_versioning(s3, "full", "Suspended")
    s3.create_bucket(Bucket="data")
    set_versioning(s3, "data")
    for size in (MIB, 60_000):
        while (result := outcome(s3.put_object, Bucket="data", Key="k", Body=noise(size))) == "ok":
            pass
        assert result == "InsufficientStorage"
    s3.delete_object(Bucket="full", Key="from before")
    s3.delete_object(Bucket="data", Key="k")
    for _, version, _ in versions(s3, "data"):
        s3.delete_object(Bucket="data", Key="k", VersionId=version)
    wait_for(
        lambda: outcome(s3.put_object, Bucket="data", Key="k", Body=noise(MIB)) == "ok", "room"
    )
