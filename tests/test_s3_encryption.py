"""TLS, encryption at rest and compression."""

import base64
import hashlib
import mmap
import ssl

from harness import MIB, scree, wait_for
from test_s3_multipart import FIRST, LAST, Upload
from test_s3_objects import SIZES, noise, outcome, read

SSE_S3 = {"ServerSideEncryption": "AES256"}
SSE_C = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": noise(32, 77)}
DEFAULT = {"Rules": [{"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "AES256"}}]}


def found_in(paths, needles):
    found = set()
    for path in paths:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as data:
            found |= {needle for needle in needles if data.find(needle) >= 0}
    return found


def test_encrypted_objects_read_back_and_leave_no_trace(start_node, monkeypatch):
    monkeypatch.setenv("SCREE_LOG", "debug")
    node = start_node(drives=3, drive_size="192MiB", tls=True, audit_log="audit")
    key = node.report("user", "create", "alice")
    imported = "an-imported-secret"
    node.run("key", "create", "alice", "--access-key", "OLD", input=imported)
    s3, secret, plain = node.client(**key), noise(24, 1), noise(24, 2)
    for bucket in ("data", "packed"):
        s3.create_bucket(Bucket=bucket)
    node.run("bucket", "set", "packed", "--compression", "on")
    s3.put_bucket_encryption(Bucket="packed", ServerSideEncryptionConfiguration=DEFAULT)
    s3.put_object(Bucket="data", Key="plain", Body=plain)

    for bucket, writing, reading in [
        ("data", SSE_S3, {}),
        ("data", SSE_C, SSE_C),
        ("packed", {}, {}),
    ]:
        for size in SIZES:
            data = (secret * (size // len(secret) + 1))[:size]
            etag = s3.put_object(Bucket=bucket, Key="k", Body=data, **writing)["ETag"]
            assert (hashlib.md5(data).hexdigest() in etag) == (not reading)
            assert read(s3, bucket, "k", **reading) == data
        assert (
            read(s3, bucket, "k", Range="bytes=4194000-4400000", **reading) == data[4194000:4400001]
        )
        upload = Upload(s3, bucket, "parts", **writing)
        tags = [
            s3.upload_part(**upload.at, PartNumber=n + 1, Body=body, **reading)["ETag"]
            for n, body in enumerate([data, secret])
        ]
        upload.complete([{"PartNumber": n + 1, "ETag": tag} for n, tag in enumerate(tags)])
        source = {f"CopySource{name}": value for name, value in reading.items()}
        s3.copy_object(Bucket="packed", Key="copy", CopySource=f"{bucket}/parts", **source)
        assert read(s3, "packed", "copy") == data + secret

    other = SSE_C | {"SSECustomerKey": noise(32, 78)}
    assert outcome(s3.get_object, Bucket="data", Key="k") == "InvalidRequest"
    assert outcome(s3.get_object, Bucket="data", Key="k", **other) == "AccessDenied"
    assert outcome(s3.get_object, Bucket="data", Key="plain", **SSE_C) == "InvalidRequest"
    node.stop()
    texts = [
        key["secret_key"],
        imported,
        *(node.config[k] for k in ("secret_key", "admin_token", "master_key")),
    ]
    customer = SSE_C["SSECustomerKey"]
    needles = [plain, secret, customer, base64.b64encode(customer), *map(str.encode, texts)]
    paths = [*map(node.drive, range(3)), node.log_path, node.config_path.with_name("audit")]
    assert found_in(paths, needles) == {plain}


def test_a_customer_key_needs_tls(s3, bucket):
    assert outcome(s3.put_object, Bucket=bucket, Key="k", **SSE_C) == "InvalidArgument"


def test_the_cluster_key_and_the_master_key_rotate(start_node):
    node = start_node(drives=1)
    s3, old, new = node.client_without_retries(), node.config["master_key"], "n" * 40
    alice = node.user("alice")
    s3.create_bucket(Bucket="data")
    s3.put_object(Bucket="data", Key="old", Body=FIRST, **SSE_S3)

    def restart(master_key):
        node.configure(master_key=master_key)
        node.restart()

    restart(new)
    assert outcome(s3.get_object, Bucket="data", Key="old") == "ServiceUnavailable"
    assert "master_key" in node.refusal("encryption", "rotate")
    restart([new, old])
    assert "cluster key 2" in node.run("encryption", "rotate")
    s3.put_object(Bucket="data", Key="new", Body=LAST, **SSE_S3)
    restart(new)
    s3.copy_object(Bucket="data", Key="old", CopySource="data/old", **SSE_S3)
    assert read(s3, "data", "old") + read(s3, "data", "new") == FIRST + LAST
    assert outcome(alice.list_buckets) == "ok"


def test_compression_saves_space_and_shows_in_nothing_else(node, s3, bucket):
    node.run("bucket", "set", bucket, "--compression", "on")
    text = b"".join(b"line %d of a log that says much the same\n" % n for n in range(300_000))
    for data, share_max in [(text, 0.3), (noise(9 * MIB), 1.001), (text[:50_000], 0), (b"", 0)]:
        etag = s3.put_object(Bucket=bucket, Key="k", Body=data)["ETag"]
        assert etag == f'"{hashlib.md5(data).hexdigest()}"'
        assert s3.list_objects(Bucket=bucket)["Contents"][0]["Size"] == len(data)
        chunks = node.report("locate", f"{bucket}/k")["chunks"]
        assert sum(chunk["bytes"] for chunk in chunks) <= share_max * len(data)
        assert read(s3, bucket, "k") == data
        for start in range(0, len(data), 1_234_567):
            assert (
                read(s3, bucket, "k", Range=f"bytes={start}-{start + 70_000}")
                == data[start : start + 70_001]
            )


def test_a_certificate_is_replaced_without_a_restart(start_node):
    node = start_node(drives=1, tls=True)
    connected = node.client()
    connected.create_bucket(Bucket="data")
    first = node.authority.read_text()

    def served():
        return ssl.get_server_certificate((node.host, node.port))

    key_path = node.authority.with_suffix(".key")
    key_path.write_text("half a renewal")
    wait_for(lambda: "keeping the old certificate" in node.log(), "a warning")
    assert served() == first
    node.issue_certificate()
    wait_for(lambda: served() == node.authority.read_text(), "the new certificate")
    connected.put_object(Bucket="data", Key="k", Body=FIRST)
    assert read(node.client(), "data", "k") == FIRST

    node.stop()
    key_path.unlink()
    done = scree("serve", "--config", node.config_path)
    assert done.returncode == 1 and "s3_tls_key" in done.stderr
