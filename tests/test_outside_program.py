"""The examples, built as a program elsewhere would be, against three nodes of which one dies."""

import os
import shutil
import subprocess

import pytest

from harness import ROOT, wait_for

COUNT = 300


def git(directory, *args):
    command = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", *args]
    return subprocess.check_output(command, cwd=directory, text=True)


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    home = tmp_path_factory.mktemp("outside")
    source, program = home / "scree", home / "program"
    # The files as they are now, whether committed or not.
    for name in git(ROOT, "ls-files", "-z", "--cached", "--others", "--exclude-standard").split(
        "\0"
    ):
        if (ROOT / name).is_file():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, source / name)
    for step in (["init", "--quiet"], ["add", "."], ["commit", "--quiet", "--message=Scree"]):
        git(source, *step)

    shutil.copytree(ROOT / "examples", program)
    manifest = program / "Cargo.toml"
    text = manifest.read_text().replace('path = "../node/client"', f'git = "{source.as_uri()}"')
    manifest.write_text(text + "\n[profile.dev]\ndebug = false\n")
    # It keeps the other crates at the versions that have been tested, and fetched.
    shutil.copy(ROOT / "Cargo.lock", program)
    env = os.environ | {"CARGO_TARGET_DIR": str(home / "target")}
    subprocess.run(["cargo", "build", "--quiet"], cwd=program, env=env, check=True, timeout=900)
    lock = (program / "Cargo.lock").read_text()
    assert f"git+{source.as_uri()}" in lock
    assert not [name for name in ("glommio", "io-uring", "isal") if name in lock]
    yield home / "target/debug"
    shutil.rmtree(home)


def test_the_examples_run_while_a_node_is_killed(examples, dev_cluster):
    first = dev_cluster.nodes[0]
    access = first.report("token", "create", "--namespace", "examples")
    # Only the node that will die is named, so the others must come from the map.
    access["nodes"] = access["nodes"].split(",")[0]
    env = {f"SCREE_{name.upper()}": access[name] for name in ("nodes", "token", "key")}
    options = {"env": env, "stdout": subprocess.PIPE, "text": True}
    names = ("values", "tickets", "journal")
    programs = [subprocess.Popen([examples / name, str(COUNT)], **options) for name in names]

    def is_under_way():
        logs = first.report("log", "list", "--namespace", "examples")
        return logs and logs[0]["tail"] > 20

    try:
        wait_for(is_under_way, "the journal")
        dev_cluster.kill(dev_cluster.pid(first))
        assert [program.poll() for program in programs] == [None] * 3
        assert [program.communicate(timeout=180)[0] for program in programs] == [
            f"stored {COUNT} photos\nread and deleted {COUNT} photos\n",
            f"sold out\nsold {COUNT} of {COUNT} tickets\n",
            f"followed {COUNT} changes\nreplayed {COUNT // 2} changes from position {COUNT // 2}\n",
        ]
        assert [program.returncode for program in programs] == [0] * 3
    finally:
        for program in programs:
            program.kill()
            program.wait()
