"""`scree init`, on files and on loop devices."""

import os
import stat
import subprocess

import pytest

from harness import MIB, scree
from workload import assert_holds_exactly, digest, fill, put_objects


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


def as_root(*command):
    sudo = ["sudo", "--non-interactive"] if os.geteuid() else []
    return subprocess.check_output([*sudo, *map(str, command)], text=True).strip()


@pytest.fixture
def attach_loop():
    try:
        as_root("losetup", "--find")
    except (OSError, subprocess.CalledProcessError) as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(f"loop devices need root, or sudo without a password: {error}")
    devices = []

    def attach(path, sector_size):
        devices.append(as_root("losetup", "--find", "--show", "--sector-size", sector_size, path))
        as_root("chown", os.getuid(), devices[-1])
        return devices[-1]

    yield attach
    for device in devices:
        as_root("chown", 0, device)
        as_root("losetup", "--detach", device)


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
        assert "interrupted" in done.stderr and "shred -n0 -z" in done.stderr
        return done.stderr

    assert f"{config} is empty" in refusal()
    config.unlink()
    assert str(drives[0]) in refusal()
    subprocess.run(["shred", "-n0", "-z", drives[0]], check=True)
    assert scree("init", *drives, "--config", config, "--yes").returncode == 0
