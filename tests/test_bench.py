"""`scree bench`: what it counts, and that it leaves everything as it was."""

import hashlib
import json
import signal
import socket
import subprocess
from contextlib import contextmanager

import pytest

from harness import BINARY, MIB, free_port, scree, wait_for

QUICK = ["--duration=200ms", "--objects=4", "--connections=3", "--space=64MiB"]


def everything(s3, bucket):
    listing = s3.list_object_versions(Bucket=bucket)
    entries = listing.get("Versions", []) + listing.get("DeleteMarkers", [])
    return [entry["Key"] for entry in entries]


def buckets(s3):
    return {bucket["Name"] for bucket in s3.list_buckets()["Buckets"]}


@contextmanager
def background(*args, env=None):
    pipe = subprocess.PIPE
    # The tests themselves may run under nohup, which it would obey.
    command = ["env", "--default-signal=HUP", BINARY, "bench", *map(str, args)]
    with subprocess.Popen(command, env=env, stdout=pipe, stderr=pipe, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for_line(stream, start):
    assert any(line.startswith(start) for line in stream), f"it never said {start}"


def test_s3_runs_each_mix_with_each_size_and_takes_its_bucket_away(node, s3):
    before = buckets(s3)
    mixes = ["--mix=get", "--mix=put", "--mix=get=3,put=1"]
    report = node.report("bench", "s3", "--size=0,5000,5MiB", "--link=8Gbit", *mixes, *QUICK)
    rows = report["results"]
    tests = [("GET", None), ("PUT", None), ("PUT", "get=3,put=1"), ("GET", "get=3,put=1")]
    expected = [(size, *test) for size in (0, 5000, 5 * MIB) for test in tests]
    assert [(row["size"], row["test"], row.get("mix")) for row in rows] == expected
    assert not any(row["failed"] or row["errors"] or row["unsent"] for row in rows)
    assert all(
        sum(it["succeeded"] for it in rows if it.get("mix") and it["test"] == test)
        for test in ("PUT", "GET")
    )
    for row in (row for row in rows if "mix" not in row):
        assert row["succeeded"] > 0
        assert row["per_second"] == pytest.approx(row["succeeded"] / row["seconds"])
        assert row["link_share"] == pytest.approx(row["per_second"] * row["size"] / 1e9)
        assert 0 < row["p50_ms"] <= row["p99_ms"] <= row["p999_ms"] <= row["max_ms"]
    assert buckets(s3) == before


@pytest.mark.parametrize("versioning", [None, "Enabled", "Suspended"])
def test_s3_leaves_a_bucket_as_it_was(node, s3, bucket, versioning):
    if versioning:
        s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": versioning})
    s3.put_object(Bucket=bucket, Key="scree-bench-mine/4096-0", Body=b"mine")
    table = node.run("bench", "s3", bucket, "--size=4KiB", *QUICK).splitlines()
    assert "P99.9" in table[0] and [line.split()[0] for line in table[1:3]] == ["PUT", "GET"]
    assert everything(s3, bucket) == ["scree-bench-mine/4096-0"]


@pytest.mark.parametrize(
    ("how", "size"), [(signal.SIGINT, "4KiB"), (signal.SIGTERM, "9MiB"), (signal.SIGHUP, "1MiB")]
)
def test_s3_cleans_up_when_it_is_interrupted(node, s3, bucket, how, size):
    flags = [f"--size={size}", "--mix=put", "--duration=10m", "--space=256MiB"]
    with background("s3", bucket, *flags, env=node.env) as bench:
        wait_for_line(bench.stderr, "Measuring")
        wait_for(lambda: everything(s3, bucket), "an object")
        bench.send_signal(how)
        assert bench.wait(60) == 1 and "interrupted" in bench.stderr.read()
    assert everything(s3, bucket) == []


def bench_as_alice(node, s3, bucket, *more_actions):
    resources = [f"arn:aws:s3:::{bucket}", f"arn:aws:s3:::{bucket}/*"]
    allowed = {
        "Action": ["s3:PutObject", "s3:GetObject", "s3:List*", *more_actions],
        "Resource": resources,
    }
    statement = {"Effect": "Allow", "Principal": {"AWS": "alice"}, **allowed}
    s3.put_bucket_policy(Bucket=bucket, Policy=json.dumps({"Statement": [statement]}))
    key = node.report("key", "create", "alice")
    env = {"AWS_ACCESS_KEY_ID": key["access_key"], "AWS_SECRET_ACCESS_KEY": key["secret_key"]}
    return scree("bench", "s3", bucket, "--size=1KiB", *QUICK, env=node.env | env)


def test_s3_needs_no_right_to_delete_versions(node, s3, bucket, alice):
    done = bench_as_alice(node, s3, bucket, "s3:DeleteObject")
    assert (done.returncode, everything(s3, bucket)) == (0, []), done.stderr


def test_s3_stops_at_one_marker_if_it_could_not_remove_them(node, s3, bucket, alice):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Suspended"})
    done = bench_as_alice(node, s3, bucket, "s3:DeleteObject")
    assert (done.returncode, len(everything(s3, bucket))) == (1, 1)
    assert "left under" in done.stderr


def test_s3_stops_at_one_object_if_it_could_not_remove_them(node, s3, bucket, alice):
    done = bench_as_alice(node, s3, bucket)
    (left,) = everything(s3, bucket)
    assert done.returncode == 1 and "AccessDenied" in done.stderr
    assert f"left under {bucket}/{left.removesuffix('trial')}" in done.stderr


def test_s3_keeps_to_its_space_where_versions_pile_up_and_removes_many_pages(node, s3, bucket):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    flags = ["--size=100", "--space=250kB", "--mix=put", "--duration=10m"]
    report = node.report("bench", "s3", bucket, *flags)
    assert report["results"][0]["succeeded"] == 2500 and "ended early" in report["notes"][0]
    assert everything(s3, bucket) == []


def test_s3_writes_nothing_that_would_be_locked(node, s3):
    s3.create_bucket(Bucket="locked", ObjectLockEnabledForBucket=True)
    rule = {"DefaultRetention": {"Mode": "COMPLIANCE", "Days": 1}}
    lock = {"ObjectLockEnabled": "Enabled", "Rule": rule}
    s3.put_object_lock_configuration(Bucket="locked", ObjectLockConfiguration=lock)
    assert "locks every new object" in node.refusal("bench", "s3", "locked", *QUICK)
    assert everything(s3, "locked") == []


def test_s3_speaks_tls(start_node):
    rows = start_node(tls=True).report("bench", "s3", "--size=1MiB", *QUICK)["results"]
    assert [row["succeeded"] > 0 for row in rows] == [True, True]


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        (["s3", "--mix=get=0"], "get=9,put=1"),
        (["s3", "--mix=get,get"], "get=9,put=1"),
        (["s3", "--mix=head"], "get=9,put=1"),
        (["s3", "--size=large"], "a number and a unit"),
        (["s3", "--size=6GiB"], "5 GiB at most"),
        (["s3", "--size=1GiB", "--objects=5"], "more than --space"),
        (["s3", "--duration=5"], "with its unit"),
        (["s3", "--duration=0s"], "longer than 0s"),
        (["s3", "--rate=0"], "per second"),
        (["s3", "--link=10GB"], "in bits"),
        (["s3", "--connections=0"], "--connections"),
        (["s3", "--connections=4000000000"], "ulimit"),
        (["s3", "photos/2026"], "its own prefix"),
        (["s3", "Bad_Name"], "InvalidBucketName"),
        (["drive", "/dev/null"], "neither a block device nor a file"),
        (["drive", "/no/such/drive"], "missing"),
        (["drive", ".", "--space=1MiB"], "at least 8MiB"),
        (["drive", ".", "--polling=all"], "submissions"),
        (["net"], "HOST:PORT"),
        (["net", "127.0.0.1"], "and a port"),
    ],
)
def test_bad_input_is_explained(node, flags, advice):
    assert advice in node.refusal("bench", *flags)


def drive_file(path, data=b"", at=0):
    with path.open("wb") as file:
        file.truncate(64 * MIB)
        file.seek(at)
        file.write(data)
    return path


def fingerprint(path):
    return path.stat().st_mtime_ns, hashlib.sha256(path.read_bytes()).digest()


def measure_drives(*paths):
    done = scree("bench", "drive", *paths, "--duration=50ms", "--space=48MiB", "--json")
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert all(row["succeeded"] > 0 for row in report["results"])
    written = {row["drive"] for row in report["results"] if "write" in row["test"]}
    return written, {row["drive"] for row in report["results"]}, report["notes"]


def test_drive_writes_only_where_there_is_nothing_and_leaves_nothing(tmp_path, attach_loop):
    blank, folder = drive_file(tmp_path / "blank"), tmp_path / "folder"
    device = attach_loop(drive_file(tmp_path / "backing"), 4096)
    folder.mkdir()
    written, measured, notes = measure_drives(blank, folder, device)
    assert written == measured == {str(blank), str(folder), device, "all"} and not notes
    assert blank.read_bytes() == (tmp_path / "backing").read_bytes() == bytes(64 * MIB)
    assert not list(folder.iterdir())
    assert "behind /dev/loop" in scree("bench", "drive", tmp_path / "backing").stderr


def test_drive_only_reads_what_holds_data(tmp_path, start_node):
    node = start_node(drives=1)
    assert "in use" in node.refusal("bench", "drive", tmp_path, node.drive(0))
    node.stop()
    # The last lies between the places that are sampled for signatures.
    places = [0, 64 * MIB - 1, 20 * MIB + 123_456]
    drives = [node.drive(0), *(drive_file(tmp_path / str(at), b"x", at) for at in places)]
    before = list(map(fingerprint, drives))
    written, measured, notes = measure_drives(*drives)
    assert not written and len(measured) == 5 and len(notes) == 4
    assert list(map(fingerprint, drives)) == before


def test_drive_is_blank_again_after_an_interruption(tmp_path):
    blank = drive_file(tmp_path / "blank")
    with background("drive", blank, "--duration=10m") as bench:
        wait_for(lambda: any(blank.read_bytes()[8 * MIB :][:64]), "a write")
        bench.send_signal(signal.SIGINT)
        assert bench.wait(60) == 1
    assert blank.read_bytes() == bytes(64 * MIB)


def test_net_measures_both_ways_and_ignores_strangers(node):
    address = f"127.0.0.1:{(port := free_port())}"
    assert "--listen" in node.refusal("bench", "net", address)
    with background("net", "--listen", address) as listener:
        wait_for_line(listener.stdout, "Listening")
        with socket.create_connection(("127.0.0.1", port), 60) as stranger:
            stranger.sendall(b"SCRNET9\0")
            assert stranger.recv(1) == b""
        report = node.report("bench", "net", address, "--duration=100ms", "--link=1Gbit")
        listener.send_signal(signal.SIGINT)
        assert listener.wait(60) == 0
    rows = [(it["test"], it["succeeded"] > 0, bool(it["link_share"])) for it in report["results"]]
    assert rows == [("send", True, True), ("receive", True, True), ("round trip", True, False)]
    assert "copied" in report["notes"][0]


def test_net_never_shares_a_port_with_a_node(node):
    assert "in use" in node.refusal("bench", "net", "--listen", f"127.0.0.1:{node.port}")
