"""The package, and a Debian tree to install it in. `make test-appliance` runs these tests."""

import hashlib
import os
import subprocess

import pytest

from harness import BINARY, ROOT

CACHE = ROOT / "target/appliance"
PACKAGES = "systemd-sysv,udev,dbus,procps,man-db,etcd-server,linux-image-cloud-amd64"


@pytest.fixture(scope="session")
def build_package(tmp_path_factory):
    def build(**env):
        command = [ROOT / "ops/debian/build", BINARY, tmp_path_factory.mktemp("package")]
        return subprocess.check_output(command, text=True, env=os.environ | env).strip()

    return build


@pytest.fixture(scope="session")
def debian_archive():
    archive = CACHE / f"bookworm-{hashlib.sha256(PACKAGES.encode()).hexdigest()[:8]}.tar"
    if not archive.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        draft = archive.with_name("draft.tar")
        command = ["mmdebstrap", "--variant=apt", f"--include={PACKAGES}", "bookworm", draft]
        subprocess.run(command, check=True)
        draft.rename(archive)
    return archive


@pytest.fixture
def tree(debian_archive, tmp_path):
    """A fresh Debian 12."""
    root = tmp_path / "debian"
    root.mkdir()
    subprocess.run(["tar", "-xf", debian_archive, "-C", root, "--numeric-owner"], check=True)
    (root / "etc/hostname").write_text("first\n")
    (root / "etc/hosts").write_text("127.0.0.1 localhost first\n")
    (root / "etc/systemd/system/multi-user.target.wants/etcd.service").unlink()
    return root
