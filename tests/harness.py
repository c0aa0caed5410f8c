"""Runs the real `scree` binary on loopback."""

import functools
import json
import os
import random
import signal
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path

import boto3
import yaml
from botocore import UNSIGNED
from botocore.config import Config

ROOT = Path(__file__).resolve().parent.parent
BINARY = Path(os.environ.get("SCREE_BINARY", ROOT / "target/release/scree")).resolve()
MIB = 1 << 20
NATIVE = ("SCREE_NODES", "SCREE_TOKEN", "SCREE_KEY")

_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
_parse = functools.cache(yaml.safe_load)


def isolate_environment():
    """Keeps the user's AWS settings, credentials, proxies and own node away from every client."""
    for name in list(os.environ):
        own = ("AWS_", "SCREE_ADMIN_", "SCREE_IDENTITY", "SCREE_OWNER", *NATIVE)
        if name.startswith(own) or name.lower().endswith("_proxy"):
            del os.environ[name]
    os.environ.update(
        SCREE_CONFIG=os.devnull,
        AWS_EC2_METADATA_DISABLED="true",
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    )


def free_port(count=10):
    """The first of `count` free ports, below the range that outgoing connections draw from."""
    # Workers take turns in the range, so that none takes the ports of another's stopped node.
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
    for _ in range(100):
        port = random.SystemRandom().randrange(20000 + 100 * worker, 32000, 100 * workers)
        port += random.SystemRandom().randrange(0, 101 - count, 10)
        try:
            for offset in range(count):
                with socket.socket() as probe:
                    probe.bind(("127.0.0.1", port + offset))
            return port
        except OSError:
            continue
    raise RuntimeError("no free port")


def wait_for(condition, what, seconds=60):
    """Polls until `condition()` is true, and returns its value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.02)
    return value


def scree(*args, prefix=(), **options):
    """Runs a command that is expected to end."""
    command = [*prefix, BINARY, *map(str, args)]
    if "input" not in options:
        options["stdin"] = subprocess.DEVNULL
    return subprocess.run(command, capture_output=True, text=True, timeout=60, **options)


def as_root(*command):
    sudo = ["sudo", "--non-interactive"] if os.geteuid() else []
    return subprocess.check_output([*sudo, *map(str, command)], text=True).strip()


def with_memlock(limit):
    # Root would be exempt from the limit.
    unprivileged = ["setpriv", "--bounding-set=-ipc_lock"] if os.geteuid() == 0 else []
    return [*unprivileged, "prlimit", f"--memlock={limit}"]


class Node:
    """One node, kept in `home`: `home/data` is its `scree dev` directory."""

    def __init__(self, home, name="node0", port=None, host="127.0.0.1"):
        self.name = name
        self.dir = home / "data"
        self.config_path = self.dir / name / "scree.yaml"
        self.pid_path = self.dir / name / "pid"
        self.log_path = home / f"{name}.log"
        self.host = host
        self.port = port or free_port()
        self.process = None
        # The file of the authority to trust, once the S3 port has TLS.
        self.authority = None
        home.mkdir(exist_ok=True)

    @property
    def endpoint(self):
        return f"{'https' if self.authority else 'http'}://{self.host}:{self.port}"

    @property
    def admin_url(self):
        return f"http://{self.host}:{self.port + 1}"

    def nbd(self, export=""):
        return f"nbd://{self.host}:{self.port + 3}/{export}"

    def spawn(self, *args, prefix=()):
        assert not self.running()
        with self.log_path.open("ab") as log:
            self._log_start = log.tell()
            self.process = subprocess.Popen(
                [*prefix, BINARY, *map(str, args)], stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    def dev(self, *flags, ready=True):
        """Runs `scree dev`, which creates the directory or reopens it."""
        self.spawn("dev", "--dir", self.dir, "--port", self.port, *flags)
        self._wait_until_up(ready)

    def serve(self, ready=True, prefix=()):
        """Runs `scree serve`. With `ready=False`, waits only for the admin port."""
        self.spawn("serve", "--config", self.config_path, prefix=prefix)
        self._wait_until_up(ready)

    def _wait_until_up(self, ready):
        route = "/readyz" if ready else "/healthz"

        def up():
            assert self.running(), f"the node exited:\n{self.log()}"
            return self.is_ready(route)

        wait_for(up, route)

    def is_ready(self, route="/readyz"):
        try:
            return self.admin(route)[0] == 200
        except OSError:
            return False

    def running(self):
        return self.process is not None and self.process.poll() is None

    def stop(self, how=signal.SIGTERM):
        """Stops the node, which must exit cleanly."""
        self.process.send_signal(how)
        assert self.process.wait(timeout=60) == 0, self.log()

    def kill(self):
        if self.running():
            self.process.kill()
            self.process.wait()

    def restart(self):
        self.stop()
        self.serve()

    def log(self):
        """What the latest start has printed."""
        return self.log_path.read_bytes()[self._log_start :].decode(errors="replace")

    @property
    def config(self):
        return dict(_parse(self.config_path.read_text()))

    def configure(self, **settings):
        """Changes keys of scree.yaml, for the next start."""
        self.config_path.write_text(yaml.safe_dump(self.config | settings))

    @property
    def access_key(self):
        return self.config["access_key"]

    @property
    def secret_key(self):
        return self.config["secret_key"]

    @property
    def admin_headers(self):
        return {"Authorization": f"Bearer {self.config['admin_token']}"}

    @property
    def region(self):
        return self.config.get("region", "us-east-1")

    def drive(self, index):
        return self.dir / self.name / f"drive{index}"

    def client(self, access_key=None, secret_key=None, **config):
        """A boto3 client, at its default settings unless given botocore `Config` options."""
        return boto3.client(
            "s3",
            endpoint_url=self.endpoint,
            aws_access_key_id=access_key or self.access_key,
            aws_secret_access_key=secret_key or self.secret_key,
            region_name=self.region,
            verify=self.authority and str(self.authority),
            config=Config(**config),
        )

    def anonymous(self):
        return self.client(signature_version=UNSIGNED)

    def user(self, name):
        """Creates a user, and gives a client with its key."""
        return self.client(**self.report("user", "create", name))

    def issue_certificate(self):
        """Writes a new self-signed certificate beside the configuration, and trusts it."""
        command = ["openssl", "req", "-x509", "-nodes", "-days", "2", "-subj", "/CN=scree"]
        command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
        command += ["-addext", f"subjectAltName=IP:{self.host}"]
        command += ["-keyout", "s3.key", "-out", "s3.pem"]
        subprocess.run(command, cwd=self.config_path.parent, check=True, capture_output=True)
        self.authority = self.config_path.with_name("s3.pem")
        return {"s3_tls_cert": "s3.pem", "s3_tls_key": "s3.key"}

    def client_without_retries(self):
        return self.client(retries={"total_max_attempts": 1}, max_pool_connections=64)

    def aws(self, *args):
        """Runs the AWS CLI at its default settings, and returns what it printed."""
        env = self.env | {"PYTHONUTF8": "1"}
        command = [sys.executable, "-m", "awscli", *map(str, args)]
        done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, done.stderr
        return done.stdout

    @property
    def env(self):
        """What the `scree` commands and S3 clients need."""
        names = {
            "SCREE_ADMIN_URL": self.admin_url,
            "SCREE_ADMIN_TOKEN": self.config["admin_token"],
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_ACCESS_KEY_ID": self.access_key,
            "AWS_SECRET_ACCESS_KEY": self.secret_key,
            "AWS_DEFAULT_REGION": self.region,
        }
        trust = {"AWS_CA_BUNDLE": str(self.authority)} if self.authority else {}
        return os.environ | names | trust

    def run(self, *args, **options):
        """Runs a `scree` command that must succeed, and returns what it printed."""
        done = scree(*args, env=self.env, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def report(self, *args):
        return json.loads(self.run(*args, "--json"))

    def refusal(self, *args):
        """Runs a `scree` command that must fail, and returns its message."""
        done = scree(*args, env=self.env)
        assert done.returncode in (1, 2), done.stdout + done.stderr
        return done.stderr

    def admin(self, route, body=None, headers=()):
        """The status code and body of a GET on the admin port; of a POST if there is a body."""
        request = urllib.request.Request(self.admin_url + route, body, dict(headers))
        try:
            with _direct.open(request, timeout=10) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            with error:
                return error.code, error.read().decode()

    def status(self):
        return json.loads(self.admin("/status", headers=self.admin_headers)[1])

    def wait_for_health(self, *healths, seconds=60):
        wait_for(lambda: self.status()["health"] in healths, f"health {healths}", seconds)

    def total(self, figure):
        """The sum of one of the drives' figures."""
        return sum(drive[figure] for drive in self.status()["drives"])

    def steady_total(self, figure):
        """The same, once every drive has posted a figure that has stopped changing."""
        seen = [(None, 0.0)]

        def is_steady():
            total, now = self.total(figure), time.monotonic()
            if total != seen[-1][0]:
                seen.append((total, now))
            return now - seen[-1][1] > 1

        wait_for(is_steady, f"{figure} to stop changing")
        return seen[-1][0]

    def wait_until_settled(self):
        """Waits for full redundancy, with nothing left to move."""

        def settled():
            status = self.status()
            return status["health"] == "ok" and not status["work"]

        wait_for(settled, "the node to settle")

    def restart_without(self, *indexes):
        """Kills the node, deletes these drives and starts it again."""
        self.kill()
        for index in indexes:
            self.drive(index).unlink()
        self.serve()

    def peak_memory(self):
        """The most resident memory that the process has had, in bytes."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024
