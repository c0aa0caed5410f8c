"""Who may do what: every operation's refusals, then ACLs, policies and the settings around them."""

import json
import re
import urllib.error
import urllib.request

import pytest
from botocore import xform_name

from harness import ROOT
from test_s3_multipart import Upload
from test_s3_objects import outcome, read, refused
from test_s3_wire import Wire, md5

KEY = {"Key": "k"}
UPLOAD = KEY | {"UploadId": None}
TAGS = {"Tagging": {"TagSet": [{"Key": "a", "Value": "b"}]}}
SSE = {"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "AES256"}}
EXPIRY = {"Status": "Enabled", "Filter": {}, "Expiration": {"Days": 1}}
CORS = {"AllowedMethods": ["GET"], "AllowedOrigins": ["*"]}

# What each needs beside the bucket, in an order in which the owner can do them all.
OPERATIONS = {
    "HeadBucket": {},
    "GetBucketLocation": {},
    "ListObjects": {},
    "ListObjectsV2": {},
    "ListObjectVersions": {},
    "ListMultipartUploads": {},
    "GetObject": KEY,
    "HeadObject": KEY,
    "GetObjectAttributes": KEY | {"ObjectAttributes": ["ETag"]},
    "PutObject": KEY,
    "CopyObject": {"Key": "copy", "CopySource": None},
    "PutObjectAcl": KEY | {"ACL": "private"},
    "GetObjectAcl": KEY,
    "PutObjectTagging": KEY | TAGS,
    "GetObjectTagging": KEY,
    "DeleteObjectTagging": KEY,
    "PutObjectRetention": KEY
    | {"Retention": {"Mode": "GOVERNANCE", "RetainUntilDate": "2100-01-01"}},
    "GetObjectRetention": KEY,
    "PutObjectLegalHold": KEY | {"LegalHold": {"Status": "OFF"}},
    "GetObjectLegalHold": KEY,
    "CreateMultipartUpload": KEY,
    "UploadPart": UPLOAD | {"PartNumber": 2},
    "UploadPartCopy": UPLOAD | {"PartNumber": 3, "CopySource": None},
    "ListParts": UPLOAD,
    "CompleteMultipartUpload": UPLOAD
    | {"MultipartUpload": {"Parts": [{"PartNumber": 1, "ETag": "0" * 32}]}},
    "AbortMultipartUpload": UPLOAD,
    "DeleteObject": KEY,
    "DeleteObjects": {"Delete": {"Objects": [KEY]}},
    "PutBucketAcl": {"ACL": "private"},
    "GetBucketAcl": {},
    "PutBucketPolicy": {"Policy": None},
    "GetBucketPolicy": {},
    "GetBucketPolicyStatus": {},
    "DeleteBucketPolicy": {},
    "PutBucketVersioning": {"VersioningConfiguration": {"Status": "Enabled"}},
    "GetBucketVersioning": {},
    "PutBucketCors": {"CORSConfiguration": {"CORSRules": [CORS]}},
    "GetBucketCors": {},
    "DeleteBucketCors": {},
    "PutBucketLifecycleConfiguration": {"LifecycleConfiguration": {"Rules": [EXPIRY]}},
    "GetBucketLifecycleConfiguration": {},
    "DeleteBucketLifecycle": {},
    "PutBucketTagging": TAGS,
    "GetBucketTagging": {},
    "DeleteBucketTagging": {},
    "PutBucketEncryption": {"ServerSideEncryptionConfiguration": {"Rules": [SSE]}},
    "GetBucketEncryption": {},
    "DeleteBucketEncryption": {},
    "PutObjectLockConfiguration": {"ObjectLockConfiguration": {"ObjectLockEnabled": "Enabled"}},
    "GetObjectLockConfiguration": {},
    "PutBucketOwnershipControls": {
        "OwnershipControls": {"Rules": [{"ObjectOwnership": "ObjectWriter"}]}
    },
    "GetBucketOwnershipControls": {},
    "DeleteBucketOwnershipControls": {},
    "PutPublicAccessBlock": {"PublicAccessBlockConfiguration": {"BlockPublicAcls": True}},
    "GetPublicAccessBlock": {},
    "DeletePublicAccessBlock": {},
    "DeleteBucket": {},
}
# The owner gets past the check of its rights, to these.
OWNER_GETS = {"CompleteMultipartUpload": "InvalidPart", "DeleteBucket": "BucketNotEmpty"}


def statement(bucket, action, effect="Allow", principal="alice", keys="*", **conditions):
    arn = f"arn:aws:s3:::{bucket}"
    who = "*" if principal == "*" else {"AWS": f"arn:aws:iam::{principal}:root"}
    resources = [arn, f"{arn}/{keys}"]
    fields = {"Effect": effect, "Principal": who, "Action": action, "Resource": resources}
    return fields | ({"Condition": conditions} if conditions else {})


def policy(*statements):
    return json.dumps({"Version": "2012-10-17", "Statement": statements})


def post(form, content=b"data", **fields):
    """Submits a form as a browser would, and gives the status and the body."""
    parts = [
        (f'name="{name}"', value.encode()) for name, value in (form["fields"] | fields).items()
    ]
    parts.append(('name="file"; filename="dir\\a;b.txt"', content))
    line = b"--edge\r\nContent-Disposition: form-data; %b\r\n\r\n%b\r\n"
    body = b"".join(line % (head.encode(), value) for head, value in parts) + b"--edge--\r\n"
    return fetch(form["url"], body, **{"Content-Type": "multipart/form-data; boundary=edge"})[::2]


def fetch(url, body=None, method=None, **headers):
    """The status, the headers, and the body or in its place the code of an error."""
    request = urllib.request.Request(url, body, headers, method=method)
    try:
        with urllib.request.urlopen(request, timeout=20) as response:
            return response.status, response.headers, response.read()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.headers, re.search("<Code>(.*?)<", error.read().decode())[1]


def test_the_table_has_every_operation():
    routes = (ROOT / "node/s3/src/route.rs").read_text()
    names = re.findall(r'^    (\w+) \w+ \w+ "[\w-]*" "\w+"$', routes, re.MULTILINE)
    assert set(names) == {*OPERATIONS, "ListBuckets", "CreateBucket", "PostObject"}


def test_every_operation_is_refused_to_strangers(node, s3, alice):
    bucket, anonymous = "guarded", node.anonymous()
    s3.create_bucket(Bucket=bucket, ObjectLockEnabledForBucket=True)
    s3.put_object(Bucket=bucket, Key="k", Body=b"private")
    filled = {
        "UploadId": Upload(s3, bucket).id,
        "CopySource": f"{bucket}/k",
        "Policy": policy(statement(bucket, "s3:*", principal="bob")),
    }
    for name, arguments in OPERATIONS.items():
        arguments = {key: filled.get(key, value) for key, value in arguments.items()}
        callers = (anonymous, alice, s3)
        got = [outcome(getattr(c, xform_name(name)), Bucket=bucket, **arguments) for c in callers]
        denied = "403" if name.startswith("Head") else "AccessDenied"
        assert got == [denied, denied, OWNER_GETS.get(name, "ok")], name

    unsigned = {"url": f"{node.endpoint}/{bucket}", "fields": {"key": "k"}}
    forms = [unsigned, *(c.generate_presigned_post(bucket, "k") for c in (alice, s3))]
    assert [post(form)[0] for form in forms] == [403, 403, 204]
    assert outcome(anonymous.list_buckets) == "AccessDenied"
    assert bucket not in [entry["Name"] for entry in alice.list_buckets()["Buckets"]]
    assert outcome(anonymous.create_bucket, Bucket="new") == "AccessDenied"
    assert outcome(alice.create_bucket, Bucket=bucket) == "BucketAlreadyExists"

    alice.create_bucket(Bucket="alices")
    theft = {"CopySource": f"{bucket}/k"}
    assert outcome(alice.copy_object, Bucket="alices", Key="k", **theft) == "AccessDenied"
    part = Upload(alice, "alices").at | {"PartNumber": 1}
    assert outcome(alice.upload_part_copy, **part, **theft) == "AccessDenied"
    assert outcome(alice.get_object, Bucket=bucket, Key="absent") == "AccessDenied"


def test_acls_grant_what_they_name(node, s3, alice, bucket):
    anonymous, at = node.anonymous(), {"Bucket": bucket, "Key": "k"}
    s3.put_object(**at, Body=b"1", GrantRead="id=alice")
    assert read(alice, bucket, "k") == b"1"
    for call in (anonymous.get_object, alice.get_object_acl, alice.put_object, alice.delete_object):
        assert outcome(call, **at) == "AccessDenied"
    s3.put_object_acl(**at, ACL="public-read")
    assert read(anonymous, bucket, "k") == b"1"
    assert outcome(anonymous.get_object, **at, ResponseContentType="text/html") == "InvalidRequest"
    acl = s3.get_object_acl(**at)
    s3.put_object_acl(
        **at, AccessControlPolicy={"Owner": acl["Owner"], "Grants": acl["Grants"][1:]}
    )
    assert outcome(anonymous.get_object, **at) == "AccessDenied"
    assert outcome(s3.put_object, **at, GrantRead="id=nobody") == "InvalidArgument"

    s3.put_bucket_acl(Bucket=bucket, GrantWrite="id=alice", GrantRead="id=alice")
    alice.put_object(**at, Body=b"2")
    assert alice.list_objects(Bucket=bucket)["Contents"][0]["Owner"]["ID"] == "alice"
    assert outcome(s3.get_object, **at) == "AccessDenied"
    assert outcome(alice.upload_part, **Upload(s3, bucket).at, PartNumber=1) == "AccessDenied"

    enforce = {
        "Bucket": bucket,
        "OwnershipControls": {"Rules": [{"ObjectOwnership": "BucketOwnerEnforced"}]},
    }
    assert (
        outcome(s3.put_bucket_ownership_controls, **enforce)
        == "InvalidBucketAclWithObjectOwnership"
    )
    s3.put_bucket_acl(Bucket=bucket, ACL="private")
    s3.put_bucket_ownership_controls(**enforce)
    assert read(s3, bucket, "k") == b"2"
    assert outcome(alice.get_object, **at) == "AccessDenied"
    assert outcome(s3.put_object, **at, ACL="public-read") == "AccessControlListNotSupported"


def test_a_policy_allows_and_denies_by_its_conditions(s3, alice, bucket):
    home = "home/${aws:username}/*"
    unencrypted = {"Null": {"s3:x-amz-server-side-encryption": True}}
    text = policy(
        statement(bucket, ["s3:GetObject", "s3:PutObject", "s3:DeleteObject"], keys=home),
        statement(bucket, "s3:ListBucket", StringLike={"s3:prefix": home}),
        statement(bucket, "s3:PutObject", "Deny", "*", **unencrypted),
        statement(bucket, "s3:*", "Deny", "*", NotIpAddress={"aws:SourceIp": "127.0.0.0/8"}),
    )
    s3.put_bucket_policy(Bucket=bucket, Policy=text)
    assert s3.get_bucket_policy(Bucket=bucket)["Policy"] == text
    own = {"Bucket": bucket, "Key": "home/alice/k", "ServerSideEncryption": "AES256"}
    upload = Upload(alice, bucket, own["Key"], ServerSideEncryption="AES256")
    parts = [upload.part(1, b"mine")]
    assert upload.complete(parts)["ETag"] == upload.complete(parts)["ETag"]
    assert read(alice, bucket, own["Key"]) == b"mine"
    for other in ({"Key": "home/bob/k"}, {"ACL": "public-read"}, {"Tagging": "a=b"}):
        assert outcome(alice.put_object, **own | other) == "AccessDenied", other
    assert outcome(s3.put_object, Bucket=bucket, Key="plain") == "AccessDenied"
    assert alice.list_objects_v2(Bucket=bucket, Prefix="home/alice/")["KeyCount"] == 1
    assert outcome(alice.list_objects_v2, Bucket=bucket) == "AccessDenied"
    result = alice.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": own["Key"]}, KEY]})
    assert [(e["Key"], e["Code"]) for e in result["Errors"]] == [("k", "AccessDenied")]

    s3.put_bucket_policy(Bucket=bucket, Policy=policy(statement(bucket, "s3:*", "Deny", "*")))
    assert outcome(s3.list_objects, Bucket=bucket) == "AccessDenied"
    s3.delete_bucket_policy(Bucket=bucket)
    assert outcome(s3.list_objects, Bucket=bucket) == "ok"


def test_a_denial_cannot_be_sidestepped(node, s3, alice, bucket):
    at, unsigned = {"Bucket": bucket, "Key": "k"}, {"s3:x-amz-content-sha256": "UNSIGNED-PAYLOAD"}
    s3.put_object(**at)
    everything = statement(bucket, "s3:*")
    text = policy(
        everything,
        statement(bucket, ["s3:DeleteObject", "s3:GetObjectAttributes"], "Deny"),
        statement(bucket, "s3:GetObject", "Deny", "*", StringEquals=unsigned),
        statement(
            bucket, "s3:ListBucket", "Deny", StringLike={"s3:prefix": "*" + "a" * 9000 + "b"}
        ),
    )
    s3.put_bucket_policy(Bucket=bucket, Policy=text)
    assert (
        outcome(alice.put_bucket_policy, Bucket=bucket, Policy=policy(everything))
        == "MethodNotAllowed"
    )
    assert outcome(alice.delete_bucket_policy, Bucket=bucket) == "MethodNotAllowed"
    assert outcome(alice.delete_object, **at, VersionId="null") == "AccessDenied"
    assert outcome(alice.get_object_attributes, **at, ObjectAttributes=["ETag"]) == "AccessDenied"
    assert (
        fetch(node.client(signature_version="s3v4").generate_presigned_url("get_object", at))[0]
        == 403
    )
    assert (
        outcome(alice.get_object, **at)
        == outcome(alice.list_objects, Bucket=bucket, Prefix="a")
        == "ok"
    )
    # Too costly to match.
    assert outcome(alice.list_objects, Bucket=bucket, Prefix="a" * 1000) == "AccessDenied"
    repeated = text.replace('"Effect": "Deny"', '"Effect": "Deny", "Effect": "Allow"')
    assert outcome(s3.put_bucket_policy, Bucket=bucket, Policy=repeated) == "MalformedPolicy"


@pytest.mark.parametrize("line", ["PUT /{}/k?tagging", "POST /{}?delete"])
def test_a_stranger_is_refused_before_its_body(node, s3, bucket, line):
    s3.put_object(Bucket=bucket, Key="k")
    s3.put_bucket_policy(Bucket=bucket, Policy=policy(statement(bucket, "s3:Get*", principal="*")))
    with Wire(node) as wire:
        headers = f"Content-Length: 60000\r\nContent-MD5: {md5(b'')}"
        wire.send(f"{line.format(bucket)} HTTP/1.1\r\n{headers}\r\n\r\n".encode())
        assert wire.response() == (403, "AccessDenied")


@pytest.mark.parametrize(
    "change",
    [
        {"Action": "s3:GetObjects"},
        {"Effect": "allow"},
        {"Resource": "arn:aws:s3:::another/*"},
        {"Principal": {"AWS": "arn:aws:iam::*:root"}},
        {"Conditions": {}},
        {"Sid": "x" * 21_000},
    ],
)
def test_a_policy_that_is_not_understood_is_refused(s3, bucket, change):
    with refused("MalformedPolicy"):
        s3.put_bucket_policy(Bucket=bucket, Policy=policy(statement(bucket, "s3:*") | change))
    assert outcome(s3.get_bucket_policy, Bucket=bucket) == "NoSuchBucketPolicy"


def test_the_public_access_block_ends_old_grants_and_refuses_new_ones(node, s3, bucket):
    public = {
        "Bucket": bucket,
        "Policy": policy(statement(bucket, "s3:GetObject", principal="*", keys="p")),
    }
    s3.put_bucket_policy(**public)
    s3.put_object(Bucket=bucket, Key="p")
    s3.put_object(Bucket=bucket, Key="a", ACL="public-read")
    assert s3.get_bucket_policy_status(Bucket=bucket)["PolicyStatus"]["IsPublic"]

    def with_only(setting):
        s3.put_public_access_block(Bucket=bucket, PublicAccessBlockConfiguration={setting: True})
        tried = [outcome(node.anonymous().get_object, Bucket=bucket, Key=key) for key in "ap"]
        tried.append(outcome(s3.put_object, Bucket=bucket, Key="b", ACL="public-read"))
        return [*tried, outcome(s3.put_bucket_policy, **public)]

    settings = ["IgnorePublicAcls", "RestrictPublicBuckets", "BlockPublicAcls", "BlockPublicPolicy"]
    for setting in settings:
        assert with_only(setting) == ["AccessDenied" if s == setting else "ok" for s in settings]
