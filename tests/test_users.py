"""Users, keys, quotas and the audit log."""

import json
from concurrent.futures import ThreadPoolExecutor

from harness import MIB, wait_for
from test_s3_multipart import Upload
from test_s3_objects import noise, outcome


def test_keys_are_created_rotated_and_revoked(node):
    def works(key):
        return outcome(node.client(**key).list_buckets) == "ok"

    first = node.report("user", "create", "carol")
    node.client(**first).create_bucket(Bucket="carols")
    second = node.report("key", "rotate", first["access_key"])
    third = node.report("key", "rotate", second["access_key"], "--grace", "1h")
    assert [works(key) for key in (first, second, third)] == [False, True, True]
    listed = {
        key["access_key"]: bool(key["expires"]) for key in node.report("key", "list", "carol")
    }
    assert listed == {second["access_key"]: True, third["access_key"]: False}
    assert third["secret_key"] not in node.run("key", "list")
    fourth = node.report("key", "rotate", third["access_key"], "--grace", "1s")
    wait_for(lambda: not works(third), "the grace to end")
    assert {"name": "carol", "keys": 2} in node.report("user", "list")

    node.run("user", "revoke", "carol")
    assert not works(second) and not works(fourth)
    node.run("key", "create", "carol", "--access-key", "MINIO", input="the-old-secret\r\n")
    assert node.client("MINIO", "the-old-secret").list_buckets()["Buckets"][0]["Name"] == "carols"
    for arguments, cure in [
        (("user", "create", "carol"), "scree key create carol"),
        (("user", "create", "a:b"), "letters"),
        (("user", "revoke", "root"), "configuration"),
        (("key", "create", "nobody"), "scree user list"),
        (("key", "create", "carol", "--access-key", "NEW"), "8 to 128"),
        (("key", "revoke", "UNKNOWN"), "scree key list"),
        (("key", "revoke", node.access_key), "configuration"),
        (("bucket", "set", "absent", "--quota", "1GiB"), "does not exist"),
    ]:
        assert cure in node.refusal(*arguments)


def test_a_revocation_holds_on_every_node_once_it_returns(dev_cluster):
    first, nodes = dev_cluster.nodes[0], dev_cluster.nodes
    key = first.report("user", "create", "alice")
    users, strangers = [n.client(**key) for n in nodes], [n.anonymous() for n in nodes]
    users[1].create_bucket(Bucket="data", ACL="public-read")

    def listings(clients):
        return {outcome(client.list_objects, Bucket="data") for client in clients}

    assert listings(strangers) == {"ok"}
    users[2].put_bucket_acl(Bucket="data", ACL="private")
    assert (listings(strangers), listings(users)) == ({"AccessDenied"}, {"ok"})
    first.run("key", "revoke", key["access_key"])
    assert listings(users) == {"InvalidAccessKeyId"}


def test_a_quota_counts_what_is_there_now(node, s3, bucket):
    def put(key, size):
        return outcome(s3.put_object, Bucket=bucket, Key=key, Body=noise(size))

    put("before", MIB)
    node.run("bucket", "set", bucket, "--quota", "4MiB")
    upload = Upload(s3, bucket)
    part = upload.part(1, noise(MIB))
    assert [put("a", 2 * MIB + 1), put("a", 2 * MIB), put("b", 1)] == [
        "QuotaExceeded",
        "ok",
        "QuotaExceeded",
    ]
    assert outcome(upload.part, number=2, data=b"1") == "QuotaExceeded"
    assert (
        outcome(s3.copy_object, Bucket=bucket, Key="b", CopySource=f"{bucket}/a") == "QuotaExceeded"
    )
    upload.complete([part])
    s3.delete_object(Bucket=bucket, Key="a")
    assert [put("same", MIB) for _ in range(5)] == ["ok"] * 5

    node.run("bucket", "set", bucket, "--quota", "none", "--max-objects", "23")
    with ThreadPoolExecutor(4) as pool:
        accepted = list(pool.map(put, map(str, range(60)), [9] * 60)).count("ok")
    assert 20 <= accepted <= 20 + 3, "only the other writes in flight may overshoot"
    (report,) = (
        entry for entry in node.report("bucket", "list", "--usage") if entry["name"] == bucket
    )
    assert (report["objects"], report["used_bytes"]) == (3 + accepted, 3 * MIB + 9 * accepted)


def test_the_audit_log_has_a_line_for_each_request(start_node):
    node = start_node(drives=1, audit_log="audit")
    path, alice, key = node.config_path.with_name("audit"), node.user("alice"), 'a"\n{}'
    alice.create_bucket(Bucket="data")
    wait_for(lambda: "CreateBucket" in path.read_text(), "a line")
    rotated = path.rename(path.with_name("audit.1"))
    request_id = alice.put_object(Bucket="data", Key=key)["ResponseMetadata"]["RequestId"]
    outcome(node.anonymous().get_object, Bucket="data", Key=key)
    alice.delete_objects(Bucket="data", Delete={"Objects": [{"Key": "gone"}]})
    node.stop()

    assert json.loads(rotated.read_text().splitlines()[0])["command"]["order"]["name"] == "alice"
    put, get, deletion = map(json.loads, path.read_text().splitlines())
    wanted = {
        "operation": "PutObject",
        "user": "alice",
        "key": key,
        "status": 200,
        "address": "127.0.0.1",
    }
    assert put == put | wanted | {"request_id": request_id}
    assert (get["user"], get["error"], deletion["keys"]) == (None, "AccessDenied", ["gone"])
