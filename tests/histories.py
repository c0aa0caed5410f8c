"""S3 clients that record what they see of a few keys, for the checker in `history/`."""

import hashlib
import itertools
import json
import os
import random
import subprocess
import time

from botocore.exceptions import BotoCoreError, ClientError

from harness import ROOT
from workload import BUCKET, content

KEYS = [f"register{index}" for index in range(6)]
CHECKER = ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "debug/scree-history"


def body_of(value):
    """One in five is large enough to be cut into fragments."""
    return b"%020d" % value + content(value, 300_000 if value % 5 == 0 else 100)


def violation_in(operations):
    """What the checker objects to, if anything."""
    assert CHECKER.is_file(), f"{CHECKER} is missing: run `make checker`"
    done = subprocess.run(CHECKER, input=json.dumps(operations), capture_output=True, text=True)
    return done.returncode and (done.stderr or "the checker failed")


class History:
    def __init__(self):
        self.operations = []
        self._values = itertools.count(1)
        self._by_etag = {}

    def record(self, key, began, action, known=True):
        ended = time.monotonic_ns() if known else None
        self.operations.append({"key": key, "began": began, "ended": ended, "action": action})

    def work(self, s3, seed, stop):
        choose = random.Random(seed)
        while not stop.wait(choose.uniform(0, 0.02)):
            act = choose.choice([self.read, self.read, self.swap, self.swap, self.put, self.other])
            try:
                act(s3, choose.choice(KEYS))
            except BotoCoreError:
                stop.wait(0.2)
            except ClientError as error:
                assert error.response["ResponseMetadata"]["HTTPStatusCode"] == 503, error

    def other(self, s3, key):
        began = time.monotonic_ns()
        if began // 1000 % 2:
            self.change(key, {"write": None}, lambda: s3.delete_object(Bucket=BUCKET, Key=key))
            return
        items = s3.list_objects_v2(Bucket=BUCKET, Prefix="register").get("Contents", [])
        listed = {item["Key"]: self._by_etag[item["ETag"]] for item in items}
        for key in KEYS:
            self.record(key, began, {"read": listed.get(key)})

    def read(self, s3, key):
        began = time.monotonic_ns()
        try:
            answer = s3.get_object(Bucket=BUCKET, Key=key)
        except s3.exceptions.NoSuchKey:
            self.record(key, began, {"read": None})
            return None, {"IfNoneMatch": "*"}
        value = self._by_etag[answer["ETag"]]
        self.record(key, began, {"read": value})
        assert answer["Body"].read() == body_of(value), f"{key} has the wrong bytes"
        return value, {"IfMatch": answer["ETag"]}

    def swap(self, s3, key):
        self.put(s3, key, *self.read(s3, key))

    def put(self, s3, key, expected=None, condition=()):
        value = next(self._values)
        body = body_of(value)
        self._by_etag[f'"{hashlib.md5(body).hexdigest()}"'] = value
        action = {"swap": {"expected": expected, "value": value}} if condition else {"write": value}
        request = {"Bucket": BUCKET, "Key": key, "Body": body, **dict(condition)}
        self.change(key, action, lambda: s3.put_object(**request))

    def change(self, key, action, call):
        began = time.monotonic_ns()
        try:
            call()
        except (BotoCoreError, ClientError) as error:
            status = isinstance(error, ClientError) and error.response["ResponseMetadata"]
            status = status and status["HTTPStatusCode"]
            if "swap" not in action or status not in (404, 409, 412):
                self.record(key, began, action, known=False)
                raise
            # A 409 says only that it was not applied.
            if status != 409:
                self.record(key, began, {"refused": action["swap"]["expected"]})
        else:
            self.record(key, began, action)
