"""Objects with known contents, and checks on them."""

import hashlib
import random
from concurrent.futures import ThreadPoolExecutor

import pytest
from botocore.exceptions import ClientError

from harness import MIB, wait_for

BUCKET = "data"

# Objects that live in their record, in one stripe, and in several.
SIZES = [0, 1, 100, 4096, 5000, 20_000, 70_000, 300_001, MIB + 1, 5 * MIB + 3]


def content(key, size):
    return random.Random(key).randbytes(size)


def digest(path):
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def put_objects(s3, prefix, sizes=SIZES, small=20):
    """Stores objects of `sizes`, and `small` more to reach many groups. Returns size by key."""
    objects = {f"{prefix}/{i}": size for i, size in enumerate([*sizes, *[64] * small])}

    def put(key):
        s3.put_object(Bucket=BUCKET, Key=key, Body=content(key, objects[key]))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(put, objects))
    return objects


def fill(node):
    """Creates the bucket with a first set of objects."""
    s3 = node.client_without_retries()
    s3.create_bucket(Bucket=BUCKET)
    return put_objects(s3, "first")


def listing(s3):
    pages = s3.get_paginator("list_objects_v2").paginate(Bucket=BUCKET)
    return {item["Key"]: item["Size"] for page in pages for item in page.get("Contents", [])}


def assert_readable(s3, objects):
    def check(key):
        same = s3.get_object(Bucket=BUCKET, Key=key)["Body"].read() == content(key, objects[key])
        assert same, f"{key} has the wrong bytes"

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(check, objects))


def assert_holds_exactly(node, objects):
    s3 = node.client_without_retries()
    assert_readable(s3, objects)
    assert listing(s3) == objects


def pieces(node, key):
    """Every copy and fragment of an object, as `scree locate` gives them."""
    location = node.report("locate", f"{BUCKET}/{key}")
    return location["copies"] + [p for chunk in location["chunks"] for p in chunk["fragments"]]


def wait_for_coding(node, key, coding):
    """Waits until every chunk of an object has this coding, and is whole and in its place."""

    def coded():
        chunks = node.report("locate", f"{BUCKET}/{key}")["chunks"]
        states = {piece["state"] for chunk in chunks for piece in chunk["fragments"]}
        return {chunk["coding"] for chunk in chunks} == {coding} and states == {"ok"}

    wait_for(coded, f"{key} to be coded {coding}")


def error_of(call, **arguments):
    """The HTTP status and S3 code of a call on the bucket that must fail."""
    with pytest.raises(ClientError) as caught:
        call(Bucket=BUCKET, **arguments)
    response = caught.value.response
    return response["ResponseMetadata"]["HTTPStatusCode"], response["Error"]["Code"]
