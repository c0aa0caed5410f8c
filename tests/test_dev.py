"""`scree dev`: the names that scripts depend on, and care for its directory."""

import stat
import subprocess

import pytest

from harness import MIB, free_port, scree, wait_for
from workload import assert_holds_exactly, fill


def read_env(node):
    lines = (node.dir / "env").read_text().splitlines()
    assert all(line.startswith("export ") for line in lines)
    return dict(line.removeprefix("export ").split("=", 1) for line in lines)


def test_the_directory_has_the_fixed_names(start_node):
    node = start_node()
    assert {path.name for path in node.dir.iterdir()} == {"env", "node0"}
    names = {path.name for path in (node.dir / "node0").iterdir()}
    assert names == {"scree.yaml", "pid", *(f"drive{index}" for index in range(6))}
    assert node.drive(0).stat().st_size == 256 * MIB
    assert int(node.pid_path.read_text()) == node.process.pid
    assert read_env(node) == {
        "AWS_ENDPOINT_URL": node.endpoint,
        "AWS_ACCESS_KEY_ID": node.access_key,
        "AWS_SECRET_ACCESS_KEY": node.secret_key,
        "AWS_REGION": "us-east-1",
        "AWS_DEFAULT_REGION": "us-east-1",
        "SCREE_ADMIN_URL": node.admin_url,
        "SCREE_ADMIN_TOKEN": node.config["admin_token"],
    }
    for private in (node.dir / "env", node.config_path, node.drive(0)):
        assert stat.S_IMODE(private.stat().st_mode) == 0o600
    assert node.secret_key not in node.log()
    assert node.secret_key != start_node(drives=1).secret_key

    node.restart()
    assert int(node.pid_path.read_text()) == node.process.pid


def test_the_printed_commands_work(new_node):
    node = new_node()
    node.dir = node.dir.with_name("it's a directory")
    node.dev("--drive-size", "128MiB")
    wait_for(lambda: " status\n" in node.log(), "the commands")
    commands = [line for line in node.log().splitlines() if line.startswith("  ")]
    assert len(commands) == 4
    # With -e, no client runs unless the first command has given it the endpoint.
    output = subprocess.check_output(["sh", "-ec", "\n".join(commands)], text=True)
    assert "\nhello\n" in output and "Health: ok" in output


@pytest.mark.parametrize("drives", [1, 2, 3, 4, 9])
def test_any_number_of_drives_serves(start_node, drives):
    node = start_node(drives=drives, drive_size="128MiB")
    objects = fill(node)
    node.kill()
    node.dev()
    node.wait_for_health("ok")
    assert_holds_exactly(node, objects)


def test_reopening_keeps_the_data_and_says_which_flags_differ(start_node):
    node = start_node()
    objects, env = fill(node), read_env(node)
    node.stop()
    (node.dir / "env").unlink()
    node.dev("--drives", 6, "--drive-size", "256 MiB")
    assert "Ignoring" not in node.log()
    node.stop()
    node.dev("--drives", 8, "--drive-size", "1GiB")
    assert "Ignoring --drives 8" in node.log() and "Ignoring --drive-size" in node.log()
    assert read_env(node) == env
    assert not node.drive(6).exists()
    assert_holds_exactly(node, objects)


def test_a_new_port_is_used_and_remembered(start_node):
    node = start_node(drives=1)
    objects = fill(node)
    node.port = free_port()
    node.stop()
    node.dev()
    assert "Moved from" in node.log()
    assert read_env(node)["AWS_ENDPOINT_URL"] == node.endpoint
    node.restart()
    assert_holds_exactly(node, objects)


@pytest.mark.parametrize("after", ["drive0", "drive5"])
def test_a_start_killed_half_way_can_be_run_again(new_node, after):
    node = new_node()
    node.spawn("dev", "--dir", node.dir, "--port", node.port, "--drive-size", "128MiB")
    while not any(node.dir.glob(f"*/{after}")):
        assert node.running(), node.log()
    node.kill()
    node.dev("--drive-size", "128MiB")
    assert {path.name for path in node.dir.iterdir()} == {"env", "node0"}
    node.wait_for_health("ok")
    assert_holds_exactly(node, fill(node))


@pytest.mark.parametrize("name", ["notes.txt", "env", "node0/drive0"])
def test_a_directory_with_other_data_is_left_alone(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    before = set(tmp_path.rglob("*"))
    done = scree("dev", "--dir", tmp_path, "--port", free_port())
    assert done.returncode == 1
    assert f"{tmp_path} holds other data" in done.stderr
    assert set(tmp_path.rglob("*")) == before
    assert (tmp_path / name).read_text() == "mine"


def test_its_own_log_may_be_in_the_directory(new_node):
    node = new_node()
    node.dir.mkdir()
    node.log_path = node.dir / "log"
    node.dev("--drives", 1, "--drive-size", "128MiB")
    assert node.drive(0).exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--nodes", "0"], "--nodes"),
        (["--drives", "0"], "--drives"),
        (["--drive-size", "large"], "such as 2GiB"),
        (["--drive-size", "1MiB"], "small"),
        (["--drive-size", "0"], "--drive-size"),
        (["--drive-size", "9000PiB"], "--drive-size"),
    ],
)
def test_bad_flags_are_explained_and_leave_no_files(tmp_path, flags, message):
    done = scree("dev", "--dir", tmp_path, "--port", free_port(), *flags)
    assert done.returncode in (1, 2)
    assert message in done.stderr
    assert not list(tmp_path.iterdir())
