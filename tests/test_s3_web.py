"""What browsers and older clients need: forms, CORS, host names and Signature V2."""

from urllib.parse import urlsplit

import pytest

from harness import MIB
from test_s3_access import fetch, post
from test_s3_objects import noise, outcome, read


@pytest.mark.parametrize("version", ["s3", "s3v4"])
def test_a_form_stores_its_file_within_its_policy(node, s3, bucket, version):
    signer, fields = (
        node.client(signature_version=version),
        {"x-amz-meta-a": "1", "success_action_status": "201"},
    )
    conditions = [
        fields,
        ["starts-with", "$Content-Type", "image/"],
        ["content-length-range", 4, 5 * MIB],
    ]
    form = signer.generate_presigned_post(
        bucket, "up/${filename}", fields | {"Content-Type": "image/png"}, conditions
    )
    data = noise(4 * MIB) + b"\r\n--edg\r\n"
    status, body = post(form, data)
    assert status == 201 and b"<Key>up/a;b.txt</Key>" in body

    assert post(form, b"abc") == (400, "EntityTooSmall")
    assert post(form, noise(5 * MIB + 1)) == (400, "EntityTooLarge")
    for change in (
        {"key": "other"},
        {"acl": "public-read"},
        {"Content-Type": "image/png,text/html"},
    ):
        assert post(form, **change) == (403, "AccessDenied"), change
    assert post(form, policy=form["fields"]["policy"][4:]) == (403, "SignatureDoesNotMatch")
    assert post(form, **{"x-ignore-a": "x" * 21_000}) == (400, "MaxPostPreDataLengthExceededError")
    assert post(signer.generate_presigned_post(bucket, "k", ExpiresIn=-5)) == (403, "AccessDenied")
    got = s3.get_object(Bucket=bucket, Key="up/a;b.txt")
    assert (got["ContentType"], got["Metadata"]) == ("image/png", {"a": "1"})
    assert got["Body"].read() == data and s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 1


def test_a_form_that_is_cut_short_stores_nothing(node, s3, bucket):
    s3.put_bucket_acl(Bucket=bucket, ACL="public-read-write")
    head = b"--edge\r\nContent-Disposition: form-data; name=%b\r\n\r\n"
    body = head % b"key" + b"k\r\n" + head % b"file" + b"the first half"
    kind = {"Content-Type": "multipart/form-data; boundary=edge"}
    assert fetch(f"{node.endpoint}/{bucket}", body, **kind)[::2] == (400, "MalformedPOSTRequest")
    assert outcome(s3.get_object, Bucket=bucket, Key="k") == "NoSuchKey"


def test_cors_rules_answer_preflights_and_mark_responses(node, s3, bucket):
    rule = {"AllowedOrigins": ["https://*.example.com"], "AllowedMethods": ["GET", "PUT"]}
    rule |= {"AllowedHeaders": ["x-amz-*"], "ExposeHeaders": ["ETag"], "MaxAgeSeconds": 60}
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": [rule]})
    assert s3.get_bucket_cors(Bucket=bucket)["CORSRules"] == [rule]
    url, origin = f"{node.endpoint}/{bucket}/k", "https://app.example.com"
    asked = {
        "Origin": origin,
        "Access-Control-Request-Method": "PUT",
        "Access-Control-Request-Headers": "X-Amz-Date",
    }
    status, headers, _ = fetch(url, method="OPTIONS", **asked)
    assert (status, headers["Access-Control-Allow-Origin"], headers["Access-Control-Max-Age"]) == (
        200,
        origin,
        "60",
    )
    for name, value in zip(
        asked, ["https://example.com", "DELETE", "x-amz-date, other"], strict=True
    ):
        assert fetch(url, method="OPTIONS", **asked | {name: value})[::2] == (
            403,
            "AccessForbidden",
        )
    status, headers, _ = fetch(url, Origin=origin)
    assert (status, headers["Access-Control-Expose-Headers"]) == (403, "ETag")
    assert "Access-Control-Allow-Origin" not in fetch(url, Origin="https://other.org")[1]


@pytest.mark.parametrize("version", ["s3", "s3v4"])
def test_a_host_name_can_name_the_bucket(node, s3, bucket, version):
    s3.put_object(Bucket=bucket, Key="a/b c", Body=b"1")
    node.host = "localhost"
    signer = node.client(signature_version=version, s3={"addressing_style": "virtual"})
    node.host = "127.0.0.1"
    url = urlsplit(signer.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "a/b c"}))
    assert url.hostname == f"{bucket}.localhost"
    direct = f"{node.endpoint}{url.path}?{url.query}"
    assert fetch(direct, Host=url.netloc)[::2] == (200, b"1")
    assert fetch(direct, Host=f"other.localhost:{node.port}")[0] == 403


def test_signature_v2_works_in_headers_and_covers_the_operation(node, bucket):
    old = node.client(signature_version="s3")
    old.put_object(Bucket=bucket, Key="é k", Body=b"1", Metadata={"a": "b"}, Tagging="t=1")
    assert read(old, bucket, "é k") == b"1"
    assert old.list_objects(Bucket=bucket)["Contents"][0]["Key"] == "é k"
    assert (
        outcome(node.client(secret_key="wrong", signature_version="s3").list_buckets)
        == "SignatureDoesNotMatch"
    )
    url = old.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "é k"})
    for selector in ("acl", "attributes", "retention", "versionId=null"):
        assert fetch(f"{url}&{selector}")[::2] == (403, "SignatureDoesNotMatch")
