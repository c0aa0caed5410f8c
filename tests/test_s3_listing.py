"""Listings against a model, at every small page size."""

from concurrent.futures import ThreadPoolExecutor

import pytest

KEYS = ["a", "a/", "a//", "a/b", "a/b/c", "a/c", "a0", "a+ b/%", "b--c--d", "b--e", "c/é/1", "é/x"]
VIEWS = [("", ""), ("", "/"), ("a", "/"), ("a/", "/"), ("", "--"), ("c/", "é"), ("none", "/")]


def model(keys, prefix, delimiter, after=""):
    entries = set()
    for key in keys:
        if key.startswith(prefix):
            rest = key[len(prefix) :]
            head, found, _ = rest.partition(delimiter) if delimiter else (rest, "", "")
            entries.add(prefix + head + found)
    return sorted(entry for entry in entries if entry > after)


def entries(page, field="Contents"):
    keys = [entry["Key"] for entry in page.get(field, [])]
    return sorted(keys + [entry["Prefix"] for entry in page.get("CommonPrefixes", [])])


def pages(s3, operation, size, **arguments):
    return list(
        s3.get_paginator(operation).paginate(**arguments, PaginationConfig={"PageSize": size})
    )


@pytest.fixture(scope="module")
def tree(s3):
    s3.create_bucket(Bucket="tree")
    for key in KEYS:
        s3.put_object(Bucket="tree", Key=key, Body=key.encode())
        s3.create_multipart_upload(Bucket="tree", Key=key)
    return "tree"


@pytest.mark.parametrize("size", [1, 2, 3, 1000])
@pytest.mark.parametrize(
    ("operation", "field"),
    [
        ("list_objects", "Contents"),
        ("list_objects_v2", "Contents"),
        ("list_multipart_uploads", "Uploads"),
    ],
)
def test_pages_neither_repeat_nor_skip(s3, tree, operation, field, size):
    for prefix, delimiter in VIEWS:
        got = pages(s3, operation, size, Bucket=tree, Prefix=prefix, Delimiter=delimiter)
        expected = model(KEYS, prefix, delimiter)
        split = [expected[at : at + size] for at in range(0, len(expected), size)] or [[]]
        assert [entries(page, field) for page in got] == split, (prefix, delimiter)


@pytest.mark.parametrize("after", ["!", "a", "a/", "a/b", "a/bb", "b--", "z", "ü"])
def test_a_listing_starts_after_its_marker(s3, tree, after):
    for prefix, delimiter in VIEWS:
        view = {"Bucket": tree, "Prefix": prefix, "Delimiter": delimiter}
        expected = model(KEYS, prefix, delimiter, after)
        assert entries(s3.list_objects(**view, Marker=after)) == expected, view
        assert entries(s3.list_objects_v2(**view, StartAfter=after)) == expected, view


def test_an_entry_describes_its_object(s3, tree):
    page = s3.list_objects_v2(Bucket=tree, Prefix="a0", FetchOwner=True)
    head, [entry] = s3.head_object(Bucket=tree, Key="a0"), page["Contents"]
    assert (entry["Size"], entry["ETag"]) == (2, head["ETag"])
    assert entry["LastModified"] == head["LastModified"]
    assert entry["Owner"]["ID"] and page["KeyCount"] == 1
    empty = s3.list_objects_v2(Bucket=tree, MaxKeys=0)
    assert (empty["KeyCount"], empty["IsTruncated"]) == (0, False)


def test_a_page_holds_at_most_a_thousand(s3, bucket):
    keys = [f"{index:04}" for index in range(1001)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda key: s3.put_object(Bucket=bucket, Key=key), keys))
    got = pages(s3, "list_objects_v2", 5000, Bucket=bucket)
    assert [entries(page) for page in got] == [keys[:1000], keys[1000:]]


def test_uploads_of_one_key_are_paged(s3, bucket):
    made = [(k, s3.create_multipart_upload(Bucket=bucket, Key=k)["UploadId"]) for k in "aaabb"]
    got = pages(s3, "list_multipart_uploads", 2, Bucket=bucket)
    assert [(u["Key"], u["UploadId"]) for page in got for u in page["Uploads"]] == sorted(made)
    rest = s3.list_multipart_uploads(Bucket=bucket, KeyMarker="a")
    assert entries(rest, "Uploads") == ["b", "b"]


def test_buckets_are_paged(s3):
    names = [f"paged-{index}" for index in range(3)]
    for name in names:
        s3.create_bucket(Bucket=name)
    got = pages(s3, "list_buckets", 2, Prefix="paged-")
    assert [[entry["Name"] for entry in page["Buckets"]] for page in got] == [names[:2], names[2:]]
