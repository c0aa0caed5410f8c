"""Pools, and the storage classes that name them."""

import pytest

from harness import MIB, wait_for
from workload import BUCKET, assert_holds_exactly, content, error_of, fill, wait_for_coding

LARGE = "first/9"


def pools(node):
    return {pool["name"]: pool for pool in node.report("pool", "list")}


def chunks(node, bucket, key):
    return node.report("locate", f"{bucket}/{key}")["chunks"]


def pools_of(node, bucket, key):
    return {chunk["pool"] for chunk in chunks(node, bucket, key)}


def check(s3, bucket, key, data, storage_class):
    """The object has this content, and every way of asking gives this class."""
    got, head = s3.get_object(Bucket=bucket, Key=key), s3.head_object(Bucket=bucket, Key=key)
    same = got["Body"].read() == data
    assert same
    header = None if storage_class == "STANDARD" else storage_class
    assert got.get("StorageClass") == head.get("StorageClass") == header
    for listing in (s3.list_objects, s3.list_objects_v2):
        assert listing(Bucket=bucket, Prefix=key)["Contents"][0]["StorageClass"] == storage_class


@pytest.fixture(scope="module")
def node(node):
    node.run("pool", "create", "fast", "--copies", 3)
    node.run("pool", "create", "cold", "--coding", "3+2")
    return node


def test_pools_are_listed(node):
    codings = {name: pool["coding"] for name, pool in pools(node).items()}
    assert codings == {"default": "4+2", "fast": "1+2", "cold": "3+2"}
    assert pools(node)["fast"]["free_bytes"] < pools(node)["cold"]["free_bytes"]
    for command in (["pool", "list"], ["status"]):
        rows = [line.split()[:5] for line in node.run(*command).splitlines()]
        assert ["cold", "3+2", "any", "drive", "6"] in rows


def test_bad_pools_are_refused(node, bucket):
    for arguments, message in [
        (["create", "cold", "--copies", 2], "cold"),
        (["create", "standard", "--copies", 2], "cannot name"),
        (["create", "two words", "--copies", 2], "name"),
        (["create", "", "--copies", 2], "name"),
        (["create", "wide", "--coding", "8+3"], "11"),
        (["create", "none", "--copies", 0], "from 1"),
        (["create", "vague"], "--coding"),
        (["create", "both", "--copies", 2, "--coding", "2+1"], "--coding"),
        (["set", "cold"], "--bucket"),
        (["set", "cold", "--coding", "8+3"], "11"),
        (["set", "cold", "--coding", "2+2", "--bucket", "nowhere"], "nowhere"),
        (["set", "absent", "--bucket", bucket], "no pool absent"),
    ]:
        assert message in node.refusal("pool", *arguments), arguments
    assert len(pools(node)) == 3 and pools(node)["cold"]["coding"] == "3+2"


@pytest.mark.parametrize("size", [0, 1, 5000, 5 * MIB])
def test_a_storage_class_chooses_the_pool(node, s3, bucket, size):
    data = content("key", size)
    s3.put_object(Bucket=bucket, Key="key", Body=data, StorageClass="FAST")
    check(s3, bucket, "key", data, "FAST")
    found = chunks(node, bucket, "key")
    assert sum(chunk["bytes"] for chunk in found) == size
    assert all((chunk["pool"], len(chunk["fragments"])) == ("fast", 3) for chunk in found)


def test_an_unknown_storage_class_is_refused(node, s3):
    s3.create_bucket(Bucket=BUCKET)
    s3.put_object(Bucket=BUCKET, Key="source", Body=b"x")
    for call, more in [
        (s3.put_object, {"Body": b"x"}),
        (s3.copy_object, {"CopySource": f"{BUCKET}/source"}),
        (s3.create_multipart_upload, {}),
    ]:
        for name in ("GLACIER", "cold"):
            error = error_of(call, Key="key", StorageClass=name, **more)
            assert error == (400, "InvalidStorageClass")
    assert error_of(s3.head_object, Key="key")[0] == 404


@pytest.mark.parametrize("size", [100, 5 * MIB])
def test_a_copy_onto_itself_moves_the_data(node, s3, bucket, size):
    data, source = content("key", size), f"{bucket}/key"
    s3.put_object(Bucket=bucket, Key="key", Body=data, Metadata={"kept": "yes"})
    in_default = pools_of(node, bucket, "key")
    for name, expected in [
        ("COLD", {"cold"}),
        ("COLD", {"cold"}),
        ("FAST", {"fast"}),
        ("DEFAULT", in_default),
        ("STANDARD", in_default),
    ]:
        s3.copy_object(Bucket=bucket, Key="key", CopySource=source, StorageClass=name)
        check(s3, bucket, "key", data, name)
        assert pools_of(node, bucket, "key") == expected
    assert s3.head_object(Bucket=bucket, Key="key")["Metadata"] == {"kept": "yes"}


def test_an_upload_keeps_its_class(node, s3, bucket):
    data = content("key", 5 * MIB)
    s3.put_object(Bucket=bucket, Key="source", Body=b"the end")
    upload = {"Bucket": bucket, "Key": "key"}
    upload["UploadId"] = s3.create_multipart_upload(**upload, StorageClass="COLD")["UploadId"]
    first = s3.upload_part(**upload, PartNumber=1, Body=data)
    second = s3.upload_part_copy(**upload, PartNumber=2, CopySource=f"{bucket}/source")
    assert s3.list_parts(**upload)["StorageClass"] == "COLD"
    assert s3.list_multipart_uploads(Bucket=bucket)["Uploads"][0]["StorageClass"] == "COLD"
    tags = [first["ETag"], second["CopyPartResult"]["ETag"]]
    parts = [{"PartNumber": number, "ETag": tag} for number, tag in enumerate(tags, 1)]
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    check(s3, bucket, "key", data + b"the end", "COLD")
    assert pools_of(node, bucket, "key") == {"cold"}


def test_a_bucket_sends_new_objects_to_its_pool(node, s3, bucket):
    data = content("key", MIB)
    s3.put_object(Bucket=bucket, Key="old", Body=data)
    node.run("pool", "set", "cold", "--bucket", bucket)
    s3.put_object(Bucket=bucket, Key="new", Body=data)
    s3.put_object(Bucket=bucket, Key="chosen", Body=data, StorageClass="FAST")
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/chosen")
    for key, pool in {"old": "default", "new": "cold", "chosen": "fast", "copy": "cold"}.items():
        check(s3, bucket, key, data, "FAST" if key == "chosen" else "STANDARD")
        assert pools_of(node, bucket, key) == {pool}


@pytest.mark.parametrize(
    ("flags", "coding"), [(["--coding", "2+3"], "2+3"), (["--copies", 3], "1+2")]
)
def test_a_new_coding_reaches_old_data(start_node, flags, coding):
    node = start_node(drive_size="128MiB")
    objects = fill(node)
    node.run("pool", "set", "default", *flags)
    assert_holds_exactly(node, objects)
    node.kill()
    node.serve()
    wait_for_coding(node, LARGE, coding)
    node.wait_until_settled()
    k, m = map(int, coding.split("+"))
    limit = sum(objects.values()) * (k + m) / k + 4 * MIB
    wait_for(lambda: node.total("used_bytes") < limit, "the old stripes to be freed")
    node.restart_without(1, 2)
    assert_holds_exactly(node, objects)


def test_a_pool_keeps_to_its_class_of_drives(start_node):
    node = start_node(drives=3, drive_size="128MiB")
    usual = node.status()["drives"][0]["class"]
    special = "hdd" if usual != "hdd" else "nvme"
    create = ["pool", "create", "special", "--copies", 2, "--class", special]
    assert special in node.refusal(*create)
    for index in (3, 4):
        node.run("drive", "add", node.drive(index), "--size", "128MiB", "--class", special)
    node.run(*create)
    node.client().create_bucket(Bucket=BUCKET)
    node.run("pool", "set", "special", "--bucket", BUCKET)
    node.restart()
    objects = fill(node)

    def classes():
        by_name = {drive["name"]: drive["class"] for drive in node.status()["drives"]}
        found = chunks(node, BUCKET, LARGE)
        return {by_name.get(piece["drive"]) for chunk in found for piece in chunk["fragments"]}

    assert classes() == {special}
    assert (pools(node)["special"]["class"], pools(node)["special"]["drives"]) == (special, 2)
    assert "special" in node.refusal("drive", "drain", node.drive(3))

    node.run("pool", "set", "special", "--class", usual)
    wait_for(lambda: classes() == {usual}, "the data to move")
    node.run("pool", "set", "special", "--class", "any")
    assert (pools(node)["special"]["class"], pools(node)["special"]["drives"]) == (None, 5)
    assert_holds_exactly(node, objects)
