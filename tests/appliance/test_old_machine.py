"""The package on Debian 12's own kernel, and on a processor that has no AVX, polling NVMe."""

import shutil
import subprocess

from harness import MIB

DRIVES = 6
# Runs at each boot. Whatever it leads to, it ends in a power cut.
JOB = r"""#!/bin/bash
trap 'echo o > /proc/sysrq-trigger; sleep 60' EXIT
set -exo pipefail
cd /root
# The service counts as started while its drives are still being opened.
serves() {
    timeout 60 sh -c 'until scree status --json | grep -q "ready.: true"; do sleep 1; done'
}
if [ ! -e /etc/scree/scree.yaml ]; then
    uname -r | grep '^6\.1\.'
    [ "$(grep -c avx /proc/cpuinfo)" = 0 ]
    dpkg --install scree_*.deb
    scree init --yes /dev/disk/by-id/nvme-QEMU*_disk?
    echo 'polling: [drives, network]' >> /etc/scree/scree.yaml
    systemctl enable --now scree
    journalctl -u scree | grep 'without polling the network'
    [ "$(journalctl -u scree | grep -c 'not polled')" = 0 ]
    head -c 40M /dev/urandom > large
    head -c 1000 /dev/urandom > small
    sync
    serves
    scree doctor
    interrupts() { awk '/nvme.*q[1-9]/ { sum += $2 + $3 } END { print sum }' /proc/interrupts; }
    scree object put large demo
    before=$(interrupts)
    scree bench s3 demo --size 1KiB --mix get --objects 1 --connections 1 --duration 5s --json > got
    # Each GET read a drive, and only the few writes around them may have raised interrupts.
    (($(interrupts) - before < $(awk '/"succeeded"/ { print $2 + 0 }' got) / 2))
    scree object put small demo
    echo "stored on $(uname -r)"
else
    systemctl is-active scree
    serves
    [ "$(stat -c %G /dev/vda)" = disk ]
    udevadm info /dev/disk/by-id/nvme-QEMU*_disk2 | grep ID_FS_TYPE
    scree status | grep 'drives that are down: 2'
    scree object get demo/large | cmp - large
    scree object get demo/small | cmp - small
    scree object put large demo/again
    scree object get demo/again | cmp - large
    timeout 100 dpkg --install scree_*.deb
    echo "read back on $(uname -r)"
fi
"""
UNIT = """[Unit]
After=scree.service
[Service]
ExecStart=/root/job
StandardOutput=tty
TTYPath=/dev/ttyS0
"""


def boot(tree, image, drives):
    command = ["qemu-system-x86_64", "-accel", "tcg", "-cpu", "Nehalem", "-smp", "2", "-m", "2G"]
    command += ["-nodefaults", "-display", "none", "-serial", "stdio", "-no-reboot"]
    command += ["-kernel", next(tree.glob("boot/vmlinuz-*"))]
    command += ["-initrd", next(tree.glob("boot/initrd.img-*"))]
    options = "root=/dev/vda rw console=ttyS0 quiet panic=-1 systemd.wants=job.service"
    command += ["-append", f"{options} nvme.poll_queues=1 systemd.mask=serial-getty@ttyS0.service"]
    command += ["-drive", f"file={image},format=raw,if=virtio"]
    for drive in drives:
        command += ["-drive", f"file={drive},format=raw,if=none,id={drive.name}"]
        command += ["-device", f"nvme,drive={drive.name},serial={drive.name}"]
    console = subprocess.check_output(command, stdin=subprocess.DEVNULL, timeout=900)
    print(text := console.decode(errors="replace"))
    return text


def test_objects_outlast_a_power_cut_and_two_lost_drives(tree, tmp_path, build_package):
    shutil.copy(build_package(), tree / "root")
    (tree / "root/job").write_text(JOB)
    (tree / "root/job").chmod(0o755)
    (tree / "etc/systemd/system/job.service").write_text(UNIT)
    image = tmp_path / "root.img"
    subprocess.run(["mkfs.ext4", "-q", "-d", tree, image, "2G"], check=True)
    drives = [tmp_path / f"disk{number}" for number in range(DRIVES)]
    for drive in drives:
        with drive.open("wb") as file:
            file.truncate(256 * MIB)
    assert "\nstored on 6.1." in boot(tree, image, drives)
    # Users' data can look like this: the four bytes by which blkid knows a VMFS volume.
    with drives[2].open("r+b") as file:
        file.seek(MIB)
        file.write(bytes.fromhex("0dd001c0"))
    # In another order, so that the kernel names them differently and udev has to find them.
    assert "\nread back on 6.1." in boot(tree, image, drives[:1:-1])
