"""Lifecycle rules, on a node whose days last a second."""

import pytest

from harness import MIB, wait_for
from test_s3_multipart import FIRST, LAST, Upload
from test_s3_objects import noise, outcome, read
from test_s3_versions import set_versioning, versions


def set_rules(s3, bucket, *rules):
    rules = [{"Status": "Enabled", "Filter": {}} | rule for rule in rules]
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": rules})


def test_rules_remove_what_they_name_and_give_the_space_back(start_node):
    node = start_node(lifecycle_day="1s")
    s3, soon = node.client(), {"Expiration": {"Days": 1}}
    s3.create_bucket(Bucket="plain")
    for key in ("logs/a", "tagged", "kept", "off/a", "later/a"):
        s3.put_object(
            Bucket="plain", Key=key, Body=noise(MIB if key == "logs/a" else 9), Tagging=f"t={key}"
        )
    Upload(s3, "plain", "logs/upload").part(1, FIRST)
    Upload(s3, "plain", "open")
    set_rules(
        s3,
        "plain",
        soon
        | {
            "Filter": {"Prefix": "logs/"},
            "AbortIncompleteMultipartUpload": {"DaysAfterInitiation": 1},
        },
        soon | {"Filter": {"Tag": {"Key": "t", "Value": "tagged"}}},
        soon | {"Filter": {"Prefix": "off/"}, "Status": "Disabled"},
        {"ID": "much later", "Filter": {"Prefix": "later/"}, "Expiration": {"Days": 9999}},
    )
    assert 'rule-id="much%20later"' in s3.head_object(Bucket="plain", Key="later/a")["Expiration"]

    s3.create_bucket(Bucket="versioned", ObjectLockEnabledForBucket=True)
    ids = [s3.put_object(Bucket="versioned", Key="few", Body=b"1")["VersionId"] for _ in range(5)]
    held = s3.put_object(Bucket="versioned", Key="x/held", ObjectLockLegalHoldStatus="ON")[
        "VersionId"
    ]
    s3.put_object(Bucket="versioned", Key="x/gone", Body=noise(MIB))
    old = {"NoncurrentDays": 1}
    set_rules(
        s3,
        "versioned",
        {
            "Filter": {"Prefix": "few"},
            "NoncurrentVersionExpiration": old | {"NewerNoncurrentVersions": 2},
        },
        soon | {"Filter": {"Prefix": "x/"}, "NoncurrentVersionExpiration": old},
    )

    wait_for(
        lambda: "x/gone" not in [key for key, *_ in versions(s3, "versioned")], "the last marker"
    )
    assert [version for _, version, _ in versions(s3, "versioned")[:-1]] == [*ids[:1:-1], held]
    assert outcome(s3.get_object, Bucket="versioned", Key="x/held") == "NoSuchKey"
    assert [key for key, *_ in versions(s3, "plain")] == ["kept", "later/a", "off/a"]
    assert [u["Key"] for u in s3.list_multipart_uploads(Bucket="plain")["Uploads"]] == ["open"]
    wait_for(lambda: node.total("used_bytes") < MIB / 2, "the space to come back")


def test_a_transition_moves_every_kind_of_object_unchanged(start_node):
    node = start_node(lifecycle_day="1s")
    node.run("pool", "create", "cold", "--coding", "2+1")
    s3 = node.client()
    s3.create_bucket(Bucket="data")
    s3.put_object(Bucket="data", Key="inline", Body=b"old")
    set_versioning(s3, "data")
    s3.put_object(Bucket="data", Key="inline", Body=b"new", ServerSideEncryption="AES256")
    upload = Upload(s3, "data", "parts", ServerSideEncryption="AES256")
    upload.complete([upload.part(1, FIRST), upload.part(2, LAST)])

    def listed():
        return s3.list_object_versions(Bucket="data")["Versions"]

    expected = [version | {"StorageClass": "COLD"} for version in listed()]
    moves = {
        "Transitions": [{"Days": 1, "StorageClass": "COLD"}],
        "NoncurrentVersionTransitions": [{"NoncurrentDays": 1, "StorageClass": "COLD"}],
    }
    set_rules(s3, "data", moves | {"Filter": {"ObjectSizeGreaterThan": 0}})
    wait_for(lambda: listed() == expected, "the transitions")
    assert {o["StorageClass"] for o in s3.list_objects(Bucket="data")["Contents"]} == {"COLD"}
    assert {chunk["pool"] for chunk in node.report("locate", "data/parts")["chunks"]} == {"cold"}
    assert read(s3, "data", "inline") + read(s3, "data", "inline", VersionId="null") == b"newold"
    assert read(s3, "data", "parts") == FIRST + LAST
    assert read(s3, "data", "parts", PartNumber=2) == LAST
    wait_for(lambda: node.status()["pools"][0]["used_bytes"] < MIB, "the old pool's space")


@pytest.mark.parametrize(
    ("rule", "code"),
    [
        ({}, "InvalidRequest"),
        ({"Expiration": {"Days": 0}}, "InvalidArgument"),
        ({"Expiration": {"Date": "2030-01-01T12:00:00Z"}}, "InvalidArgument"),
        ({"Expiration": {"Days": 1, "Date": "2030-01-01"}}, "MalformedXML"),
        (
            {"Expiration": {"Days": 1}, "Filter": {"Prefix": "a", "ObjectSizeLessThan": 9}},
            "MalformedXML",
        ),
        ({"Transitions": [{"Days": 1, "StorageClass": "GLACIER"}]}, "InvalidStorageClass"),
    ],
)
def test_a_rule_that_cannot_run_is_refused(s3, bucket, rule, code):
    assert outcome(lambda: set_rules(s3, bucket, rule)) == code
    assert (
        outcome(s3.get_bucket_lifecycle_configuration, Bucket=bucket)
        == "NoSuchLifecycleConfiguration"
    )
