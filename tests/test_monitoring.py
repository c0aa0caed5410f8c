"""The metrics, alerts and dashboard, with a real Prometheus."""

import json
import re
import subprocess
import urllib.parse
import urllib.request

import pytest
import yaml

from disks import io
from harness import ROOT, free_port, wait_for
from workload import assert_readable, fill

MONITORING = ROOT / "ops/monitoring"
VARIABLES = {"$job": "scree", "$instance": ".*", "$__rate_interval": "30s"}


def promtool(*args, **options):
    done = subprocess.run(["promtool", *args], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr


def rules(path):
    return yaml.safe_load(path.read_text())["groups"][0]["rules"]


@pytest.fixture
def query(dev_cluster, tmp_path):
    """Asks a Prometheus that scrapes `dev_cluster` every second."""
    targets = [node.admin_url.removeprefix("http://") for node in dev_cluster.nodes]
    job = {"job_name": "scree", "scrape_interval": "1s", "static_configs": [{"targets": targets}]}
    config = {"scrape_configs": [job], "rule_files": [str(MONITORING / "alerts.yml")]}
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))
    address = f"127.0.0.1:{free_port()}"
    flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=series"]

    def query(expression):
        url = f"http://{address}/api/v1/query?{urllib.parse.urlencode({'query': expression})}"
        with urllib.request.urlopen(url, timeout=30) as answer:
            return [it for it in json.load(answer)["data"]["result"] if it["value"][1] != "NaN"]

    def scrapes_all():
        assert server.poll() is None
        try:
            return len(query("up == 1")) == len(targets)
        except OSError:
            return False

    command = ["prometheus", *flags, f"--web.listen-address={address}"]
    with subprocess.Popen(command, cwd=tmp_path) as server:
        try:
            wait_for(scrapes_all, "Prometheus")
            yield query
        finally:
            server.kill()


def test_each_alert_has_a_test_and_a_remedy():
    promtool("check", "rules", MONITORING / "alerts.yml")
    promtool("test", "rules", MONITORING / "alerts.test.yml")
    alerts = {rule["alert"] for rule in rules(MONITORING / "alerts.yml")}
    tests = yaml.safe_load((MONITORING / "alerts.test.yml").read_text())["tests"]
    assert {test["name"] for test in tests} == alerts
    remedies = re.findall(r"^\| `(Scree\w+)` \|", (ROOT / "docs/operations.md").read_text(), re.M)
    assert set(remedies) == alerts


def test_prometheus_watches_three_nodes(dev_cluster, query, new_fs):
    first, second, _ = dev_cluster.nodes
    objects = fill(first)
    first.run("scrub", "--wait")
    first.run("volume", "create", "disk", "--size", "1MiB")
    (new_fs(first).mount() / "f").write_bytes(bytes(1000))
    wait_for(lambda: query("scree_fs_written_bytes_total == 1000"), "the mount's counts")
    for node in dev_cluster.nodes:
        promtool("check", "metrics", input=node.admin("/metrics")[1])
    offered = set(re.findall(r"^# TYPE (\w+)", first.admin("/metrics")[1], re.M))
    documented = (ROOT / "docs/monitoring.md").read_text()
    assert [name for name in offered if f"`{name}`" not in documented] == []
    watched = " ".join(rule["expr"] for rule in rules(MONITORING / "alerts.yml"))
    names = re.findall(r"\b(?:scree|process)_\w+", watched)
    assert {name.removesuffix("_bucket") for name in names} <= offered

    def has_data(expression):
        assert_readable(s3, {"first/3": objects["first/3"]})
        if "scree_volume" in expression:
            io(first.nbd("disk"), "write 0 4k", "read 0 4k")
        return query(expression)

    s3 = first.client()
    panels = json.loads((MONITORING / "dashboard.json").read_text())["panels"]
    expressions = [target["expr"] for panel in panels for target in panel.get("targets", [])]
    assert len(expressions) > 20
    for expression in expressions:
        for name, value in VARIABLES.items():
            expression = expression.replace(name, value)
        wait_for(lambda it=expression: has_data(it), expression, seconds=30)
    assert len(query("scree_drive_io_duration_seconds_count{operation='flush'} > 0")) == 6
    assert len(query("sum by (instance) (scree_core_busy_seconds_total) > 0")) == 3
    assert query("ALERTS{alertstate='firing'}") == []

    second.drive(1).unlink()
    firing = wait_for(lambda: query("ALERTS{alertstate='firing'}"), "an alert", seconds=120)
    assert {it["metric"]["drive"] for it in firing} == {str(second.drive(1))}
    assert "ScreeDriveDown" in {it["metric"]["alertname"] for it in firing}


def test_chunks_with_no_fragment_to_spare_are_counted(start_node):
    node = start_node()
    fill(node)

    def count(series):
        return int(re.search(f"^{series} (.*)", node.admin("/metrics")[1], re.M)[1])

    node.drive(0).unlink()
    degraded = wait_for(lambda: count('scree_chunks{state="degraded"}'), "a survey")
    assert count("scree_chunks_at_risk") == 0
    node.drive(1).unlink()
    wait_for(lambda: count("scree_chunks_at_risk") == degraded, "another survey")


def test_labels_stay_text_and_appear_once(start_node):
    node = start_node()
    odd = node.drive(0).with_name('a"b\\c\nscree_injected 1')
    node.run("drive", "add", odd, "--size", "256MiB")
    node.drive(1).unlink()
    node.wait_for_health("degraded")
    with node.drive(1).open("wb") as successor:
        successor.truncate(256 << 20)
    node.run("drive", "add", node.drive(1))
    text = node.admin("/metrics")[1]
    promtool("check", "metrics", input=text)
    assert 'a\\"b\\\\c\\nscree_injected 1"} 1' in text
    series = [line.rpartition(" ")[0] for line in text.splitlines() if not line.startswith("#")]
    assert len(series) == len(set(series))
