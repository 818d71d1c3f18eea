"""What an owner does on a real host, with the commands of the manual. Each scenario has a guest of its own."""
from collections.abc import Callable

from guest import DISKS, Guest

INIT = "mendfs -c /etc/mendfs/mendfs.toml init /mnt/disk{1..6}/mendfs"
START_SERVICE = """
    mendfs unit /mnt/mendfs -o allow_other,dirsync > /etc/systemd/system/mendfs.service
    systemctl daemon-reload
    systemctl enable --now mendfs"""
FSTAB_LINE = "/etc/mendfs/mendfs.toml  /mnt/mendfs  mendfs  _netdev,nofail,allow_other,x-systemd.automount  0  0"
IS_HEALTHY = "mendfs status"


def step(text: str) -> None:
    print(f"  {text}", flush=True)


def prepare(guest: Guest, package: str = "/given/new/mendfs_*.deb") -> None:
    guest.boot()
    lines = "".join(f"LABEL=disk{disk} /mnt/disk{disk} ext4 nofail,x-systemd.device-timeout=60 0 0\n" for disk in DISKS)
    guest.run(f"""
        dpkg --install {package}
        printf '{lines}' >> /etc/fstab
        mkdir /mnt/disk{{1..6}}
        systemctl daemon-reload
        mount -a
        head -c 6M /dev/urandom > /root/sample
        sync""")


def store(guest: Guest, name: str, root: str = "/mnt/mendfs") -> None:
    guest.run(f"dd if=/root/sample of={root}/{name} bs=1M conv=fsync")


def verify(guest: Guest, *names: str) -> None:
    guest.run("\n".join(f"cmp /root/sample /mnt/mendfs/{name}" for name in names))


def service(guest: Guest) -> None:
    prepare(guest)
    step("set-up")
    guest.run(f"{INIT}; mendfs doctor; mendfs mount -d /mnt/mendfs; mendfs status; mendfs umount /mnt/mendfs")
    guest.run(START_SERVICE)

    step("a reboot saves what was not synced, and the next boot goes on without a disk")
    guest.run("cp /root/sample /mnt/mendfs/unsynced")
    guest.shut_down()
    guest.boot(without=5)
    verify(guest, "unsynced")
    store(guest, "degraded")
    guest.run("(mendfs status || test $? = 3) | grep 'disk5 is offline'")
    guest.plug_in(5)
    guest.wait_until("mountpoint /mnt/disk5 || mount /mnt/disk5")
    guest.wait_until(IS_HEALTHY)

    step("a disk is pulled while the volume is in use")
    guest.unplug(2)
    store(guest, "unplugged")
    verify(guest, "unsynced", "degraded", "unplugged")
    guest.wait_until("(mendfs status || true) | grep 'serial SERIAL2'")
    guest.plug_in(2)
    guest.wait_until("umount /mnt/disk2; mount /mnt/disk2")
    guest.wait_until(IS_HEALTHY)

    step("a power cut")
    store(guest, "synced")
    guest.run("systemd-run --quiet dd if=/dev/urandom of=/mnt/mendfs/cut bs=64k; sleep 5")
    guest.cut_power()
    guest.boot()
    verify(guest, "unsynced", "degraded", "unplugged", "synced")
    guest.wait_until(IS_HEALTHY)
    guest.run("mendfs fsck")


def fstab(guest: Guest) -> None:
    prepare(guest)
    step("the first use mounts it")
    guest.run(f"{INIT}; echo '{FSTAB_LINE}' >> /etc/fstab; systemctl daemon-reload; systemctl start mnt-mendfs.automount")
    store(guest, "first")
    guest.run("findmnt --types fuse.mendfs /mnt/mendfs")

    step("remounts")
    guest.run("""
        mount -o remount,ro /mnt/mendfs
        if touch /mnt/mendfs/refused; then exit 1; fi
        mount -o remount,rw /mnt/mendfs
        touch /mnt/mendfs/accepted""")

    step("a shutdown while a program goes on writing to an open file")
    guest.run("""
        systemd-run --quiet --property TimeoutStopSec=20 bash -c '
            trap "" TERM
            exec 3>/mnt/mendfs/lines
            while echo line >&3; do echo line >> /root/lines; sleep 0.5; done'""")
    guest.wait_until("test -s /root/lines")
    guest.shut_down()
    guest.boot()
    verify(guest, "first")
    guest.run("test $(wc -l < /mnt/mendfs/lines) -ge $(wc -l < /root/lines)")
    guest.wait_until(IS_HEALTHY)


def suspend(guest: Guest) -> None:
    """The kernel's test mode freezes all programs and suspends the devices, and resumes with no alarm clock."""
    sleep = "echo freeze > /sys/power/state"
    prepare(guest)
    guest.run(f"{INIT}; {START_SERVICE}")
    guest.run("echo devices > /sys/power/pm_test; echo 40 > /sys/module/suspend/parameters/pm_test_delay")
    step("a suspend that outlasts every timeout, with a file that is not synced")
    guest.run(f"cp /root/sample /mnt/mendfs/unsynced; {sleep}; test $(< /sys/power/suspend_stats/success) = 1")
    store(guest, "resumed")
    guest.run(IS_HEALTHY)

    step("a suspend while a program writes, which Linux may give up")
    guest.run("""
        systemd-run --quiet --unit writer bash -ec '
            until test -e /root/stop; do dd if=/root/sample of=/mnt/mendfs/busy bs=64k conv=fsync; done
            touch /root/stopped'""")
    guest.wait_until("test -s /mnt/mendfs/busy")
    guest.run(f"{sleep} || dmesg | grep 'refusing to freeze'; touch /root/stop")
    guest.wait_until("test -e /root/stopped")
    verify(guest, "unsynced", "resumed", "busy")
    guest.run(f"{IS_HEALTHY}; mendfs fsck")


def sharing(guest: Guest) -> None:
    prepare(guest)
    guest.run(f"{INIT}; {START_SERVICE}")
    guest.run("""
        echo '/mnt/mendfs  127.0.0.1(rw,sync,no_subtree_check,mountpoint,fsid=17,no_root_squash)' >> /etc/exports
        systemctl start nfs-server
        mkdir /client
        mount -t nfs 127.0.0.1:/mnt/mendfs /client""")
    store(guest, "before", "/client")
    for name, command in [("restart", "systemctl restart mendfs"), ("crash", "systemctl kill --signal KILL mendfs; sleep 3")]:
        step(f"an NFS client carries on after a {name}")
        guest.run(command)
        guest.wait_until("systemctl is-active mendfs")
        store(guest, name, "/client")
        verify(guest, "before", name)

    step("a backend on an SMB share")
    guest.run("""
        mkdir -p /srv/share /mnt/smb
        printf '[share]\\npath = /srv/share\\nread only = no\\nguest ok = yes\\nforce user = root\\n' >> /etc/samba/smb.conf
        systemctl start smbd
        mount -t cifs -o guest //127.0.0.1/share /mnt/smb
        mendfs replace disk6 /mnt/smb/mendfs""")
    store(guest, "shared")
    guest.run("for line in {1..30}; do echo $line | dd of=/mnt/mendfs/log oflag=append conv=notrunc,fsync; done")
    guest.run("mendfs gc; mendfs scrub --deep; mendfs fsck")
    guest.wait_until(IS_HEALTHY)


def upgrade(guest: Guest) -> None:
    prepare(guest, "/given/released/mendfs_*.deb")
    guest.run(f"{INIT}; {START_SERVICE}")
    store(guest, "old")
    step("the new package is installed under a running service")
    guest.run("dpkg --install /given/new/mendfs_*.deb")
    store(guest, "between")
    guest.run("systemctl stop mendfs; mendfs fsck; systemctl start mendfs")
    store(guest, "new")
    verify(guest, "old", "between", "new")
    guest.wait_until(IS_HEALTHY)


def start_docker(guest: Guest) -> None:
    """Compiling under emulation would take hours, so the build image has a `cargo` that copies the package's program."""
    guest.run("""
        systemctl start docker
        docker import /srv/base-image.tar debian:bookworm-slim
        mkdir /root/toolchain
        cd /root/toolchain
        cp /usr/bin/mendfs built
        printf '#!/bin/sh\\ninstall -D /usr/local/bin/built target/release/mendfs\\n' > cargo
        ln -s /bin/true strip
        chmod +x cargo
        printf 'FROM debian:bookworm-slim\\nCOPY . /usr/local/bin/\\n' > Dockerfile
        docker build --tag rust:1.95-slim-bookworm .
        cp -r /given/checkout /root/""")


def docker(guest: Guest) -> None:
    prepare(guest)
    start_docker(guest)
    step("the Dockerfile, and the manual's `docker run`")
    guest.run(f"""
        cd /root/checkout
        docker build -t mendfs .
        {INIT}
        mkdir -p /srv/shared/mendfs /var/lib/mendfs
        wc -l < /proc/mounts > /root/mounts
        docker run -d --name pool --restart unless-stopped --stop-timeout 600 \\
            --device /dev/fuse --cap-add SYS_ADMIN --security-opt apparmor=unconfined --pid host \\
            -v /etc/mendfs:/etc/mendfs -v /var/lib/mendfs:/var/lib/mendfs -v /srv/shared:/srv/shared:rshared \\
            {" ".join(f"-v /mnt/disk{disk}:/mnt/disk{disk}" for disk in DISKS)} \\
            mendfs mount /srv/shared/mendfs --allow-other""")
    for command in ["cp /root/sample /srv/shared/mendfs/; docker restart pool",
                    "cmp /root/sample /srv/shared/mendfs/sample; docker stop pool"]:
        guest.wait_until("mountpoint /srv/shared/mendfs")
        guest.run(command)
    guest.run("test $(docker wait pool) = 0; test $(wc -l < /proc/mounts) = $(< /root/mounts)")

    step("the Compose file")
    guest.run("""
        cd /given/minio
        docker build --tag local-minio .
        cd /root/checkout/config
        printf 'MINIO_PASSWORD=only-in-this-guest\\nMINIO_IMAGE=local-minio\\n' > .env
        mkdir -p mnt/mendfs
        /given/docker-compose run --rm mendfs init
        /given/docker-compose up -d""")
    guest.wait_until("mountpoint /root/checkout/config/mnt/mendfs", 600)
    store(guest, "sample", "/root/checkout/config/mnt/mendfs")
    guest.run("""
        cd /root/checkout/config
        /given/docker-compose exec -T mendfs mendfs fsck
        /given/docker-compose down
        if mountpoint mnt/mendfs; then exit 1; fi""")


SCENARIOS: dict[str, Callable[[Guest], None]] = {
    scenario.__name__: scenario for scenario in [service, fstab, suspend, sharing, upgrade, docker]
}
