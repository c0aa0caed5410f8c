"""Full drives and a full index refuse writes plainly, and space comes back."""

import http.client
import itertools
import urllib.parse
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from botocore.exceptions import ClientError

from harness import MIB, wait_for
from workload import BUCKET, assert_holds_exactly, assert_readable, content, fill

OBJECT = 4 * MIB


def fill_up(s3, keys, size):
    """Writes until a refusal, which must be a 507. Returns the objects and its message."""
    objects = {}
    with pytest.raises(ClientError) as full:
        for key in keys:
            s3.put_object(Bucket=BUCKET, Key=key, Body=content(key, size))
            objects[key] = size
    response = full.value.response
    assert response["ResponseMetadata"]["HTTPStatusCode"] == 507, response
    assert response["Error"]["Code"] == "InsufficientStorage"
    return objects, response["Error"]["Message"]


def delete(s3, keys):
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda key: s3.delete_object(Bucket=BUCKET, Key=key), keys))


def wait_for_use_below(node, limit):
    wait_for(lambda: node.total("used_bytes") < limit, "space to come back", 30)


def begin(node, method, operation, key):
    """A connection with a presigned request on it, whose head is still open."""
    url = node.client().generate_presigned_url(operation, {"Bucket": BUCKET, "Key": key})
    parts = urllib.parse.urlsplit(url)
    connection = http.client.HTTPConnection(parts.netloc, timeout=60)
    connection.putrequest(method, f"{parts.path}?{parts.query}")
    return closing(connection)


def overwrite(node, keys, rounds):
    s3 = node.client_without_retries()

    def rewrite(key):
        for _ in range(rounds - 1):
            s3.put_object(Bucket=BUCKET, Key=key, Body=bytes(OBJECT))
        s3.put_object(Bucket=BUCKET, Key=key, Body=content(key, OBJECT))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(rewrite, keys))
    return dict.fromkeys(keys, OBJECT)


def test_a_full_pool_refuses_writes_and_takes_as_much_again(start_node):
    node = start_node(drive_size="256MiB")
    s3 = node.client_without_retries()
    s3.create_bucket(Bucket=BUCKET)
    objects, message = fill_up(s3, (f"first/{i}" for i in range(300)), OBJECT)
    assert "full" in message
    assert sum(objects.values()) >= 0.7 * 4 * 256 * MIB
    assert_readable(s3, dict(list(objects.items())[::10]))

    node.kill()
    node.serve()
    assert_holds_exactly(node, objects)
    s3 = node.client_without_retries()
    delete(s3, objects)
    wait_for_use_below(node, 16 * MIB)
    again, _ = fill_up(s3, (f"again/{i}" for i in range(300)), OBJECT)
    assert sum(again.values()) >= 0.7 * 4 * 256 * MIB
    assert len(again) >= 0.97 * len(objects)
    assert_holds_exactly(node, again)


def test_overwriting_several_times_the_capacity(start_node):
    node = start_node(drive_size="128MiB")
    objects = fill(node)
    # 1.6 GiB through room for 0.5, of which 160 MiB stay live.
    objects |= overwrite(node, [f"hot/{i}" for i in range(40)], rounds=10)
    wait_for_use_below(node, 1.5 * sum(objects.values()) + 16 * MIB)
    node.kill()
    node.serve()
    assert_holds_exactly(node, objects)
    node.wait_for_health("ok")


@pytest.mark.parametrize("crashed", ["client", "node"])
def test_a_crashed_upload_gives_its_space_back(start_node, crashed):
    node = start_node(drive_size="128MiB")
    objects = fill(node)
    live = 1.5 * sum(objects.values())
    with begin(node, "PUT", "put_object", "unfinished") as upload:
        upload.putheader("Content-Length", 100 * MIB)
        upload.endheaders(content("unfinished", 48 * MIB))
        wait_for(lambda: node.total("used_bytes") > live + 60 * MIB, "the upload's chunks")
        if crashed == "node":
            node.kill()
            node.serve()
    wait_for(lambda: node.total("used_bytes") < live + 4 * MIB, "the sweep")
    assert_holds_exactly(node, objects)


def test_aborted_and_unused_parts_give_their_space_back(start_node):
    node = start_node(drive_size="128MiB")
    s3 = node.client_without_retries()
    s3.create_bucket(Bucket=BUCKET)
    for key in ("aborted", "completed"):
        upload = {"Bucket": BUCKET, "Key": key}
        upload["UploadId"] = s3.create_multipart_upload(**upload)["UploadId"]
        for number in (2, 1, 1):
            tag = s3.upload_part(**upload, PartNumber=number, Body=content(key, 8 * MIB))["ETag"]
        if key == "aborted":
            s3.abort_multipart_upload(**upload)
        else:
            parts = {"Parts": [{"PartNumber": 1, "ETag": tag}]}
            s3.complete_multipart_upload(**upload, MultipartUpload=parts)
    wait_for_use_below(node, 16 * MIB)
    assert_holds_exactly(node, {"completed": 8 * MIB})


def test_a_slow_download_outlives_its_object(start_node):
    node = start_node(drive_size="128MiB", request_timeout="5m")
    s3 = node.client_without_retries()
    s3.create_bucket(Bucket=BUCKET)
    data = content("slow", 64 * MIB)
    s3.put_object(Bucket=BUCKET, Key="slow", Body=data)
    with begin(node, "GET", "get_object", "slow") as download:
        download.endheaders()
        response = download.getresponse()
        received = response.read(MIB)
        s3.delete_object(Bucket=BUCKET, Key="slow")
        objects = overwrite(node, [f"hot/{i}" for i in range(8)], rounds=20)
        same = received + response.read() == data
    assert same
    wait_for_use_below(node, 1.5 * sum(objects.values()) + 16 * MIB)


def test_a_full_index_refuses_writes_and_names_its_setting(start_node):
    node = start_node(drive_size="128MiB", index_memory="1MiB")
    s3 = node.client_without_retries()
    s3.create_bucket(Bucket=BUCKET)
    keys = (content(i, 450).hex() for i in range(5000))
    objects, message = fill_up(s3, keys, 10)
    assert "index_memory" in message
    assert len(objects) > 50
    assert node.total("index_bytes") < 1.25 * MIB

    node.restart()
    assert_holds_exactly(node, objects)
    s3 = node.client_without_retries()
    delete(s3, objects)
    wait_for(lambda: node.total("index_bytes") < MIB / 2, "the index to shrink", 30)
    for key in itertools.islice(keys, 20):
        s3.put_object(Bucket=BUCKET, Key=key, Body=b"again")
