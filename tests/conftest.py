import os
import shutil
import subprocess
import uuid
from contextlib import ExitStack, closing

import pytest

import harness
from clusters import Cluster, DevCluster
from harness import Node, as_root
from mounts import FileSystem

# Each takes a minute or more, and would keep one worker busy after the others are done.
SLOW = [
    "test_partitions",
    "test_outside_program",
    "test_file_failures",
    "test_aws_cli",
    "test_offline",
]


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem not in SLOW)


def pytest_configure():
    if not harness.BINARY.is_file():
        raise pytest.UsageError(f"{harness.BINARY} is missing: run `make test` or set SCREE_BINARY")
    harness.isolate_environment()


@pytest.fixture
def tmp_path(tmp_path):
    """Removed after each test, not at the end of the run: drive files are large."""
    yield tmp_path
    shutil.rmtree(tmp_path)


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    """A running node that a module's tests share. To stop or damage one, use `start_node`."""
    home = tmp_path_factory.mktemp("node")
    node = Node(home)
    try:
        node.dev("--drive-size", "1GiB")
        yield node
        node.stop()
    finally:
        node.kill()
        print(node.log_path.read_text(errors="replace"))
        shutil.rmtree(home)


@pytest.fixture(scope="module")
def s3(node):
    """A boto3 client for `node`, at its default settings."""
    return node.client()


@pytest.fixture
def bucket(s3):
    """The name of a new, empty bucket on `node`."""
    name = f"test-{uuid.uuid4().hex[:12]}"
    s3.create_bucket(Bucket=name)
    return name


@pytest.fixture(scope="module")
def alice(node):
    """A client of another user."""
    return node.user("alice")


@pytest.fixture
def new_node(tmp_path):
    """Makes nodes that are not yet created or started, and kills them after the test."""
    nodes = []

    def new():
        nodes.append(Node(tmp_path / f"home{len(nodes)}"))
        return nodes[-1]

    yield new
    for node in nodes:
        node.kill()
        if node.log_path.exists():
            print(node.log_path.read_text(errors="replace"))


@pytest.fixture
def start_node(new_node):
    """Starts a node for one test. Other keywords set configuration keys: `idle_timeout="1s"`."""

    def start(drives=6, drive_size="256MiB", tls=False, **settings):
        node = new_node()
        node.dev("--drives", drives, "--drive-size", drive_size)
        if tls:
            settings |= node.issue_certificate()
        if settings:
            node.stop()
            node.configure(**settings)
            node.serve()
        return node

    return start


@pytest.fixture
def cluster(tmp_path):
    """A cluster that has no nodes and no etcd yet."""
    with closing(Cluster(tmp_path)) as cluster:
        yield cluster


@pytest.fixture
def dev_cluster(tmp_path):
    """Three running nodes of two drives."""
    with closing(DevCluster(tmp_path)) as cluster:
        cluster.start()
        yield cluster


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
        as_root("chown", "0:disk", device)
        as_root("losetup", "--detach", device)


@pytest.fixture
def new_fs(tmp_path):
    """Creates file systems, and removes their mounts after the test."""
    with ExitStack() as stack:
        yield lambda node, *flags: stack.enter_context(closing(FileSystem(node, tmp_path, *flags)))


@pytest.fixture
def fs(node, new_fs):
    """A new file system on `node`."""
    return new_fs(node)
