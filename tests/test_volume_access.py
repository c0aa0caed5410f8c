"""Who may connect to a volume from beyond loopback. It needs root."""

import json
import subprocess

from disks import assert_same, sparse_image, tool
from harness import MIB, scree
from namespaces import network

HUB = "10.77.0.254"


def issue(directory, role, authority=None):
    """Writes a certificate and its key, under the names that QEMU and libnbd look for."""
    directory.mkdir(exist_ok=True)
    command = ["openssl", "req", "-x509", "-nodes", "-days", "2", "-subj", f"/CN={role}"]
    command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
    command += ["-keyout", f"{role}-key.pem", "-out", f"{role}-cert.pem"]
    if authority:
        command += ["-CA", authority / "ca-cert.pem", "-CAkey", authority / "ca-key.pem"]
        command += ["-addext", "basicConstraints=critical,CA:FALSE"]
        command += [
            "-addext",
            f"extendedKeyUsage={role}Auth",
            "-addext",
            f"subjectAltName=IP:{HUB}",
        ]
    tool(*command, cwd=directory)


def test_beyond_loopback_a_client_needs_a_certificate_or_an_open_volume(start_node, tmp_path):
    ours, bare, foreign = (tmp_path / name for name in ("ours", "bare", "foreign"))
    for directory in (ours, foreign):
        issue(directory, "ca")
        issue(directory, "client", directory)
    issue(ours, "server", ours)
    bare.mkdir()
    for directory in (bare, foreign):
        (directory / "ca-cert.pem").write_bytes((ours / "ca-cert.pem").read_bytes())

    with network(1) as (host,):
        node = start_node(drives=3, drive_size="128MiB")
        port = node.port + 3
        files = {"cert": "server-cert.pem", "key": "server-key.pem", "ca": "ca-cert.pem"}
        tls = {f"nbd_tls_{key}": str(ours / name) for key, name in files.items()}
        node.configure(**tls | {"nbd_tls_ca": str(ours / "ca-key.pem")})
        assert "`nbd_tls_ca`" in scree("serve", "--check", "--config", node.config_path).stderr
        node.configure(nbd_listen=f"0.0.0.0:{port}", **tls)
        node.restart()
        node.run("volume", "create", "private", "--size", "20MiB")
        node.run("volume", "create", "public", "--size", "20MiB", "--open")

        def uri(export, directory):
            secure = f"nbds://{HUB}:{port}/{export}?tls-certificates={directory}"
            return secure if directory else f"nbd://{HUB}:{port}/{export}"

        def admits(export, directory):
            command = [*host.prefix, "nbdinfo", "--size", uri(export, directory)]
            return subprocess.run(command, capture_output=True, timeout=60).returncode == 0

        def listed(directory):
            out = tool(*host.prefix, "nbdinfo", "--list", "--json", uri("", directory))
            return [export["export-name"] for export in json.loads(out)["exports"]]

        assert [admits("private", it) for it in (None, bare, foreign, ours)] == [0, 0, 0, 1]
        assert [admits("public", it) for it in (None, bare, ours)] == [1, 1, 1]
        assert (listed(None), listed(bare), listed(ours)) == (
            ["public"],
            ["public"],
            ["private", "public"],
        )
        node.run("volume", "access", "public", "authenticated")
        assert not admits("public", None)

        image = sparse_image(tmp_path / "image", 20 * MIB)
        tool(*host.prefix, "nbdcopy", image, uri("private", ours))
        assert_same(image, node.nbd("private"))
        credentials = f"--object=tls-creds-x509,id=tls,endpoint=client,dir={ours}"
        volume = f"driver=nbd,host={HUB},port={port},export=private,tls-creds=tls"
        compare = [
            "qemu-img",
            "compare",
            credentials,
            "--image-opts",
            f"driver=file,filename={image}",
            volume,
        ]
        assert "identical" in tool(*host.prefix, *compare)
