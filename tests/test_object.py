"""`scree object`, checked against boto3."""

import json
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import BINARY, MIB, free_port, scree, wait_for
from workload import content

KEYS = [
    "a b+c%20.txt",
    " lead and trail ",
    "../../up",
    "a//b/./c",
    "ü/世界?&=#<x>",
    "bell\x1b[31m\n",
]


@pytest.mark.parametrize("size", [0, 5, 16 * MIB - 1, 16 * MIB, 40 * MIB + 1])
def test_a_file_goes_there_and_back(node, s3, tmp_path, size):
    data, bucket = content("file", size), f"new-{size}"
    (tmp_path / "in").write_bytes(data)
    stored = node.report("object", "put", tmp_path / "in", f"s3://{bucket}/dir/")
    assert stored == {"bucket": bucket, "key": "dir/in", "size": size}
    assert s3.get_object(Bucket=bucket, Key="dir/in")["Body"].read() == data
    (tmp_path / "out").mkdir()
    node.run("object", "get", f"{bucket}/dir/in", tmp_path / "out")
    assert [path.read_bytes() == data for path in (tmp_path / "out").iterdir()] == [True]
    assert f"  {bucket}\n" in node.run("object", "ls")


def test_a_stream_goes_there_and_back(node, bucket):
    text = "0123456789\n" * (2 * MIB)
    node.run("object", "put", "-", f"{bucket}/stream", input=text)
    same = node.run("object", "get", f"{bucket}/stream") == text
    assert same


def test_keys_are_opaque(node, s3, bucket):
    for key in KEYS:
        node.run("object", "put", "-", f"{bucket}/{key}", input=key)
        assert s3.get_object(Bucket=bucket, Key=key)["Body"].read().decode() == key
    listed = node.run("object", "ls", bucket, "--json").splitlines()
    assert [json.loads(line)["key"] for line in listed] == sorted(KEYS)
    text = node.run("object", "ls", bucket)
    assert "\x1b" not in text and len(text.splitlines()) == len(KEYS)
    assert len(node.run("object", "ls", f"{bucket}/a b+").splitlines()) == 1
    for key in KEYS:
        node.run("object", "rm", f"{bucket}/{key}")
    assert node.run("object", "ls", bucket) == ""


def test_a_listing_goes_on_past_one_page(node, s3, bucket):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda i: s3.put_object(Bucket=bucket, Key=f"{i:04}"), range(1003)))
    keys = [line.split()[-1] for line in node.run("object", "ls", bucket).splitlines()]
    assert keys == [f"{i:04}" for i in range(1003)]


def test_a_failure_says_why_and_harms_nothing(node, s3, bucket, tmp_path):
    kept = tmp_path / "kept"
    kept.write_text("old")
    for command, why in [
        (["get", f"{bucket}/absent", kept], "NoSuchKey"),
        (["get", bucket, kept], "name an object"),
        (["rm", f"{bucket}/"], "name an object"),
        (["rm", f"{bucket}/absent"], "does not exist"),
        (["ls", "no-such-bucket"], "NoSuchBucket"),
        (["put", tmp_path / "absent", "unmade/key"], "cannot read"),
        (["put", tmp_path, "unmade/key"], "cannot read"),
        (["put", "-", "unmade"], "name the object"),
        (["put", kept, "Not_A_Bucket/key"], "InvalidBucketName"),
        (["put", kept, "/key"], "a bucket's name"),
    ]:
        assert why in node.refusal("object", *command)
    for name, value, why in [
        ("AWS_SECRET_ACCESS_KEY", "", "set both"),
        ("AWS_SECRET_ACCESS_KEY", "wrong", "SignatureDoesNotMatch"),
        ("AWS_ENDPOINT_URL", f"http://127.0.0.1:{free_port()}", "no answer from"),
        ("AWS_ENDPOINT_URL", f"127.0.0.1:{node.port}", "written as in"),
    ]:
        done = scree("object", "ls", env=node.env | {name: value})
        assert done.returncode == 1 and why in done.stderr, done.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
    buckets = [found["Name"] for found in s3.list_buckets()["Buckets"]]
    assert bucket in buckets and "unmade" not in buckets


def test_a_fetched_file_keeps_its_mode_but_not_setuid(node, s3, bucket, tmp_path):
    s3.put_object(Bucket=bucket, Key="key", Body=b"new")
    file, link = tmp_path / "file", tmp_path / "link"
    file.write_text("old")
    file.chmod(0o4767)
    link.symlink_to(file)
    node.run("object", "get", f"{bucket}/key", link)
    assert (file.read_text(), file.stat().st_mode & 0o7777) == ("new", 0o767)


def test_a_file_that_shrinks_is_not_stored(node, s3, bucket, tmp_path):
    with (tmp_path / "file").open("wb") as file:
        file.truncate(20 << 30)
        with ThreadPoolExecutor() as pool:
            refusal = pool.submit(node.refusal, "object", "put", file.name, bucket)
            wait_for(lambda: s3.list_multipart_uploads(Bucket=bucket).get("Uploads"), "the upload")
            file.truncate(0)
    assert "has shrunk" in refusal.result()
    assert "Contents" not in s3.list_objects_v2(Bucket=bucket)


def test_an_interrupted_upload_leaves_nothing(node, s3, bucket):
    command = [BINARY, "object", "put", "-", f"{bucket}/key"]
    with subprocess.Popen(command, env=node.env, stdin=subprocess.PIPE) as put:
        put.stdin.write(bytes(20 * MIB))
        put.stdin.flush()
        wait_for(lambda: s3.list_multipart_uploads(Bucket=bucket).get("Uploads"), "the upload")
        put.send_signal(signal.SIGINT)
        put.stdin.close()
        assert put.wait(timeout=60) == 1
    assert "Uploads" not in s3.list_multipart_uploads(Bucket=bucket)
    assert "Contents" not in s3.list_objects_v2(Bucket=bucket)


def test_only_a_trusted_certificate_is_believed(start_node):
    node, other = start_node(drives=1, tls=True, region="north"), start_node(drives=1, tls=True)
    node.run("object", "put", "-", "secure/key", input="text")
    done = scree("object", "ls", env=node.env | {"AWS_CA_BUNDLE": str(other.authority)})
    assert done.returncode == 1 and "certificate" in done.stderr
