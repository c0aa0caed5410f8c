"""`scree init`, on files and on loop devices."""

import stat
import subprocess

import pytest

from harness import MIB, as_root, scree
from workload import assert_holds_exactly, content, digest, fill, put_objects


def blank_files(directory, count):
    paths = [directory / f"disk {index}" for index in range(count)]
    for path in paths:
        with path.open("wb") as file:
            file.truncate(128 * MIB)
    return paths


def init_and_serve(node, drives, *flags):
    node.config_path.parent.mkdir(parents=True)
    done = scree("init", *drives, "--config", node.config_path, *flags, input="y\n")
    assert done.returncode == 0, done.stderr
    assert all(str(drive) in done.stdout for drive in drives)
    assert node.secret_key not in done.stdout + done.stderr
    assert stat.S_IMODE(node.config_path.stat().st_mode) == 0o600
    node.configure(s3_listen=f"127.0.0.1:{node.port}", admin_listen=f"127.0.0.1:{node.port + 1}")
    node.serve()


def test_a_node_runs_on_loop_devices(attach_loop, new_node, tmp_path):
    files = blank_files(tmp_path, 6)
    devices = [attach_loop(path, (512, 4096)[i % 2]) for i, path in enumerate(files)]
    node = new_node()
    init_and_serve(node, devices, "--yes")
    objects = fill(node)
    node.wait_for_health("ok")

    again = scree("init", devices[0], "--config", tmp_path / "again.yaml", "--yes")
    assert again.returncode == 1
    assert devices[0] in again.stderr and "in use" in again.stderr

    node.kill()
    node.configure(drives=devices[:1:-1])
    node.serve()
    objects |= put_objects(node.client_without_retries(), "on four")
    assert_holds_exactly(node, objects)
    node.stop()


def test_a_chosen_coding_decides_how_many_drives_may_go(new_node, tmp_path):
    drives = blank_files(tmp_path, 7)
    node = new_node()
    init_and_serve(node, drives, "--coding", "4+3")
    objects = fill(node)
    node.stop()
    for drive in drives[:3]:
        drive.unlink()
    node.serve()
    assert_holds_exactly(node, objects)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("answered no", "--yes"),
        ("no answer", "--yes"),
        ("holds data", "disk 1"),
        ("already formatted", "disk 1"),
        ("missing", "missing"),
        ("listed twice", "disk 0"),
        ("coding too wide", "4+2"),
        ("no directory for the configuration", "nowhere"),
    ],
)
def test_a_refused_init_changes_nothing(tmp_path, fault, message):
    drives = blank_files(tmp_path, 2)
    config, flags, answer = tmp_path / "scree.yaml", ["--yes"], ""
    match fault:
        case "answered no":
            flags, answer = [], "n\n"
        case "no answer":
            flags = []
        case "holds data":
            with drives[1].open("r+b") as file:
                file.seek(1080)
                file.write(b"\x53\xef")  # ext4's magic number
        case "already formatted":
            assert scree("init", drives[1], "--config", tmp_path / "old", "--yes").returncode == 0
        case "missing":
            drives.append(tmp_path / "absent")
        case "listed twice":
            drives.append(drives[0])
        case "coding too wide":
            flags += ["--coding", "4+2"]
        case "no directory for the configuration":
            config = tmp_path / "nowhere/scree.yaml"
    before = {path: digest(path) for path in tmp_path.iterdir()}
    done = scree("init", *drives, "--config", config, *flags, input=answer)
    assert done.returncode == 1
    assert message in done.stderr
    assert {path: digest(path) for path in tmp_path.iterdir()} == before


def test_an_existing_configuration_is_never_replaced(tmp_path):
    config = tmp_path / "scree.yaml"
    config.write_text("keys")
    done = scree("init", *blank_files(tmp_path, 1), "--config", config, "--yes")
    assert done.returncode == 1
    assert f"{config} exists" in done.stderr
    assert config.read_text() == "keys"


def test_the_cure_for_an_interrupted_init_works(tmp_path):
    drives, config = blank_files(tmp_path, 2), tmp_path / "scree.yaml"
    # What a kill after the first drive leaves.
    assert scree("init", drives[0], "--config", config, "--yes").returncode == 0
    config.write_text("")
    assert "interrupted" in scree("serve", "--config", config).stderr

    def refusal():
        done = scree("init", *drives, "--config", config, "--yes")
        assert done.returncode == 1
        assert "interrupted" in done.stderr and "--force" in done.stderr
        return done.stderr

    assert f"{config} is empty" in refusal()
    config.unlink()
    assert str(drives[0]) in refusal()
    assert scree("init", *drives, "--config", config, "--yes", "--force").returncode == 0


def test_force_shows_what_it_erases_and_leaves_none_of_it_alive(start_node, new_node, tmp_path):
    old = start_node(drives=2, drive_size="128MiB")
    fill(old)
    old.stop()
    drives = [*blank_files(tmp_path, 4), old.drive(0), old.drive(1)]
    subprocess.run(["/sbin/mkfs.ext4", "-q", "-L", "photos", drives[0]], check=True)
    subprocess.run(["/sbin/sfdisk", "-q", drives[1]], input=b"label: gpt\n,\n", check=True)
    drives[2].write_bytes(content("noise", 128 * MIB + 1000))
    held = ["a file system (ext4) labelled photos", "a partition table (gpt)", "other data"]
    init = ["init", "--config", tmp_path / "new.yaml"]
    for drive, what in zip(drives[:3], held, strict=True):
        assert f"{drive} holds {what}." in scree(*init, drive, "--yes").stderr

    before = [digest(drive) for drive in drives]
    declined = scree(*init, *drives, "--force", input="n\n")
    assert all(f"ERASES {what}" in declined.stdout for what in [*held, "the data of another"])
    for flags in (["--coding", "6+2"], [drives[0]], ["--config", tmp_path / "nowhere/a"]):
        named = [] if "--config" in flags else init[1:]
        assert scree("init", *named, *drives, *flags, "--force", "--yes").returncode == 1
    assert [digest(drive) for drive in drives] == before

    node = new_node()
    init_and_serve(node, drives, "--force")
    assert node.client().list_buckets()["Buckets"] == []
    objects = fill(node)
    node.kill()
    node.serve()
    node.wait_for_health("ok")
    assert node.report("scrub", "--wait")["found"] == 0
    assert_holds_exactly(node, objects)
    assert all(scree("is-drive", drive, "--strictly").returncode == 0 for drive in drives)
    assert subprocess.run(["/sbin/blkid", "-p", *drives[:2]], capture_output=True).stdout == b""


def test_a_drive_is_recognised_while_damaged_but_not_once_reused(tmp_path):
    [drive] = blank_files(tmp_path, 1)
    assert scree("init", drive, "--config", tmp_path / "scree.yaml", "--yes").returncode == 0
    with drive.open("r+b") as file:
        file.write(b"a new label")
    assert [scree("is-drive", drive, *flag).returncode for flag in ([], ["--strictly"])] == [0, 1]


def test_a_mounted_drive_is_refused_even_by_force(attach_loop, tmp_path):
    [file], mount = blank_files(tmp_path, 1), tmp_path / "mount"
    subprocess.run(["/sbin/mkfs.ext4", "-q", file], check=True)
    device = attach_loop(file, 512)
    mount.mkdir()
    as_root("mount", "--read-only", device, mount)
    try:
        before = digest(file)
        for drive in (device, file):
            done = scree("init", drive, "--config", tmp_path / "scree.yaml", "--force", "--yes")
            assert done.returncode == 1 and "mounted" in done.stderr
        assert digest(file) == before
        assert scree("is-drive", device).returncode == 1
    finally:
        as_root("umount", mount)
