"""The package in a Debian tree that systemd-nspawn has booted, with a network of its own."""

import json
import re
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from harness import MIB, ROOT, wait_for


class Container:
    def __init__(self, init):
        self.init = init

    def attempt(self, script, **options):
        command = ["nsenter", "--all", "--root", "--wd", f"--target={self.init}", "env", "-i"]
        command += [
            "PATH=/usr/sbin:/usr/bin",
            "bash",
            "-eo",
            "pipefail",
            "-c",
            f"cd /root; {script}",
        ]
        options.setdefault("input", "")
        return subprocess.run(command, capture_output=True, text=True, timeout=180, **options)

    def run(self, script, **options):
        done = self.attempt(script, **options)
        assert done.returncode == 0, f"{script}\n{done.stdout}{done.stderr}"
        return done.stdout

    def service(self, key):
        return self.run(f"systemctl show scree --value --property={key}").strip()

    def wait_for_restart(self, old_pid):
        def restarted():
            is_new = self.service("MainPID") not in ("0", old_pid)
            return is_new and self.service("ActiveState") == "active"

        wait_for(restarted, "systemd to restart the node", seconds=90)


@pytest.fixture
def container(tree, tmp_path, attach_loop):
    """It has the blank drives /dev/nvme1n1 to /dev/nvme8n1."""
    command = ["systemd-nspawn", "--boot", f"--directory={tree}", "--register=no", "--keep-unit"]
    command += ["--private-network", "--capability=CAP_IPC_LOCK", "--console=pipe"]
    command += ["--link-journal=no", "--system-call-filter=@memlock"]
    for number in range(1, 9):
        with (tmp_path / f"disk{number}").open("wb") as file:
            file.truncate(256 * MIB)
        command.append(f"--bind={attach_loop(file.name, 512)}:/dev/nvme{number}n1")
    with subprocess.Popen(command, stdin=subprocess.DEVNULL) as nspawn:

        def find_init():
            assert nspawn.poll() is None
            children = Path(f"/proc/{nspawn.pid}/task/{nspawn.pid}/children").read_text().split()
            marks = {pid: Path(f"/proc/{pid}/root/run/dbus/system_bus_socket") for pid in children}
            inside = (pid for pid in children if not Path(f"/proc/{pid}/root").samefile("/"))
            return next((pid for pid in inside if marks[pid].exists()), None)

        try:
            container = Container(wait_for(find_init, "the container to boot"))
            container.attempt("systemctl is-system-running --wait")
            yield container
            print(container.run("journalctl --unit scree --unit etcd --no-pager | tail -n 100"))
        finally:
            nspawn.send_signal(signal.SIGTERM)
            nspawn.wait(timeout=120)


def documented_steps(section):
    text = (ROOT / "docs/install.md").read_text().partition(f"\n## {section}\n")[2]
    steps = re.findall(r"```sh\n(.*?)```", text.partition("\n## ")[0], re.S)
    assert steps
    return steps


def test_from_the_package_to_a_service_that_outlives_faults(container, tree, build_package):
    run = container.run
    shutil.copy(build_package(), tree / "root")
    for step in documented_steps("One machine"):
        run(step, input="y\n")

    def holds_the_object():
        return run("scree object get demo/hello") == "hello\n"

    assert holds_the_object()
    process = run(f"cat /proc/{container.service('MainPID')}/status")
    assert re.search(rf"^Uid:\s+{run('id -u scree').strip()}\s", process, re.M)
    assert re.search(r"^CapEff:\s+0*4400$", process, re.M), "IPC_LOCK and NET_BIND_SERVICE"
    findings = {it["check"]: it["finding"] for it in json.loads(run("scree doctor --json"))}
    assert findings["memlock"] == "the running node has locked its buffers"
    wait_for(lambda: "full redundancy on 6" in container.service("StatusText"), "the status text")
    assert run("systemd-analyze verify scree.service 2>&1") == ""
    print(run("systemd-analyze security scree --threshold=20 | tail -n 1"))
    assert "scree object put" in run("man scree-object-put")
    assert "doctor" in run("cat /usr/share/bash-completion/completions/scree")

    for how in ("KILL", "STOP"):
        pid = container.service("MainPID")
        run(f"kill -{how} {pid}")
        container.wait_for_restart(pid)
        assert holds_the_object()
    assert "Watchdog timeout" in run("journalctl --unit scree")

    pid = container.service("MainPID")
    run("echo 'scrub_intervall: 1d' >> /etc/scree/scree.yaml")
    assert container.attempt("systemctl reload scree").returncode != 0
    assert "did you mean `scrub_interval`" in run("journalctl --unit scree --priority err")
    scrape = (
        "exec 3<>/dev/tcp/127.0.0.1/9001; printf 'GET /metrics HTTP/1.0\\r\\n\\r\\n' >&3; cat <&3"
    )
    wait_for(lambda: "last_reload_successful 0" in run(scrape), "the metric")
    run("sed -i s/intervall/interval/ /etc/scree/scree.yaml; systemctl reload scree")
    wait_for(lambda: "reloaded" in run("journalctl --unit scree"), "the reload")
    assert container.service("MainPID") == pid

    run("chown root: /etc/scree/scree.yaml")
    assert "chown scree: /etc/scree/scree.yaml" in container.attempt("scree doctor").stdout
    run("chown scree: /etc/scree/scree.yaml")

    run("echo data > /dev/nvme8n1")
    assert container.attempt("scree drive add /dev/nvme8n1").returncode == 1
    assert run("stat -c %G /dev/nvme8n1") != "scree\n"
    run("scree drive replace /dev/nvme1n1 /dev/nvme7n1 --wait")
    assert "nvme7n1" in run("cat /etc/scree/scree.yaml")

    shutil.copy(build_package(SCREE_DEB_VERSION="99"), tree / "root/newer.deb")
    assert "systemctl restart scree" in run("apt-get install --yes ./newer.deb")
    assert container.service("MainPID") == pid
    run("systemctl restart scree")
    assert holds_the_object()

    config = run("cat /etc/scree/scree.yaml")
    run("apt-get purge --yes scree")
    assert container.service("ActiveState") == "inactive"
    assert run("cat /etc/scree/scree.yaml") == config
    run("apt-get install --yes ./newer.deb; systemctl start scree")
    assert holds_the_object()

    run("systemctl start etcd")
    run("scree node join --address 127.0.0.1 --etcd http://localhost:2379; systemctl restart scree")
    assert "127.0.0.1:9002" in run("scree node list")
    assert holds_the_object()

    run("scree dev --dir /var/tmp/try --drive-size 128MiB --port 9100 &> dev.log < /dev/null &")
    wait_for(lambda: "is serving" in run("cat dev.log"), "scree dev")
    script = ". /var/tmp/try/env; echo dev | scree object put - tried/it; scree object get tried/it"
    assert run(script).endswith("\ndev\n")
