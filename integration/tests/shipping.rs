//! The ways in which a system mounts a volume: fstab, systemd, and an ordinary user's shell.
//! The script `integration/shipping` tries the ways of installing, which take a build each.
#![allow(clippy::unwrap_used)]

use std::fs;
use std::os::unix::net::UnixDatagram;

use mendfs_integration::{Running, Sandbox, TestVolume, patience};

const UNIT: &str = include_str!("../../config/mendfs.service");
const MANUAL: &str = include_str!("../../docs/deploy.md");

/// The text, with the paths of an installed system changed to the test's.
fn relocated(text: &str, volume: &TestVolume) -> String {
    text.replace("/etc/mendfs/mendfs.toml", volume.config().to_str().unwrap())
        .replace("/mnt/mendfs", volume.mountpoint().to_str().unwrap())
}

#[test]
fn the_manuals_fstab_line_mounts_even_with_a_backend_down() {
    let volume = TestVolume::folders(4, 2);
    let sandbox = Sandbox::start();
    let shell = |user, script| sandbox.run(user, volume.root(), script);
    let line = relocated(MANUAL.lines().find(|line| line.contains("_netdev,")).unwrap(), &volume);
    fs::write(volume.root().join("fstab"), format!("{line}\n")).unwrap();
    fs::write(volume.root().join("fstab.ro"), line.replace("_netdev", "ro,noexec,_netdev") + "\n")
        .unwrap();

    shell("root", "mount -a -T fstab && mount -a -T fstab && echo first > mnt/file").success();
    assert_eq!(shell("root", "findmnt -no FSTYPE mnt").stdout, "fuse.mendfs\n");
    assert_eq!(shell("nobody", "cat mnt/file").stdout, "first\n");
    // Nothing was synced, and everything is saved by the time that umount returns.
    shell("root", "umount mnt").success();

    volume.backends[0].take_away();
    shell("root", "mount -a -T fstab && echo second >> mnt/file && umount mnt").success();

    shell("root", "mount -a -T fstab.ro && findmnt -no OPTIONS mnt").success().says("noexec");
    assert_eq!(shell("root", "cat mnt/file").stdout, "first\nsecond\n");
    shell("root", "touch mnt/new").exits(1).says("read-only");
    shell("root", "umount mnt && ! findmnt mnt").success();
}

#[test]
fn the_unit_signals_readiness_and_saves_when_stopped() {
    let volume = TestVolume::folders(4, 2);
    let sandbox = Sandbox::start();
    let shell = |script| sandbox.run("root", volume.root(), script);
    fs::write(volume.root().join("mendfs.service"), UNIT).unwrap();
    assert_eq!(shell("systemd-analyze verify ./mendfs.service").success().text(), "");

    // The test plays the service manager.
    let socket_path = volume.root().join("notify");
    let socket = UnixDatagram::bind(&socket_path).unwrap();
    socket.set_read_timeout(Some(patience())).unwrap();
    let hear = |state: &str| {
        let mut buffer = [0; 512];
        let mut next = || socket.recv(&mut buffer).map(|len| buffer[..len].to_vec()).unwrap();
        while !String::from_utf8(next()).unwrap().contains(state) {}
    };
    let start = UNIT.lines().find_map(|line| line.strip_prefix("ExecStart=")).unwrap();
    let script = format!("echo $$ > pid; exec {}", relocated(start, &volume));
    let mut command = sandbox.command("root", volume.root(), &script);
    let mut service = Running::start(command.env("NOTIFY_SOCKET", socket_path));
    hear("READY=1");
    shell("findmnt mnt && echo unsynced > mnt/file && kill -TERM $(cat pid)").success();
    hear("STOPPING=1");
    service.wait().success();
    let again =
        shell("! findmnt mnt && mendfs mount -d mnt && cat mnt/file && mendfs umount mnt >&2");
    assert_eq!(again.success().stdout, "unsynced\n");
}

#[test]
fn an_ordinary_user_does_it_all() {
    let (home, sandbox) = (tempfile::tempdir().unwrap(), Sandbox::start());
    sandbox.run("root", home.path(), "chown nobody . && chmod 755 .").success();
    let shell = |script| sandbox.run("nobody", home.path(), script);
    shell("mendfs init a b c d e f && mendfs doctor && mkdir mnt && mendfs mount -d mnt").success();
    shell("echo mine > mnt/file && mendfs status && mendfs umount mnt && ! findmnt mnt").success();

    // A crash leaves a stale mount, which the same user can mount over.
    shell(
        "mendfs mount mnt &
         timeout 60 sh -c 'until test -e mnt/file; do sleep 0.05; done'
         kill -KILL $!; wait",
    )
    .success();
    shell("mendfs mount -d mnt").success();
    assert_eq!(shell("cat mnt/file").stdout, "mine\n");
    sandbox.run("daemon", home.path(), "cat mnt/file").exits(1).says("permission denied");
    shell("mendfs umount mnt").success();
}

/// As it is when the kernel has a million inodes to drop.
#[test]
fn umount_succeeds_though_the_unmount_call_outlasts_the_saving() {
    let (home, sandbox) = (tempfile::tempdir().unwrap(), Sandbox::start());
    let slow = "#!/bin/sh\nPATH=${PATH#*:} fusermount3 \"$@\" || exit\n\
                case $1 in -u*) sleep 3 && touch \"$0.waited\";; esac\n";
    fs::write(home.path().join("fusermount3"), slow).unwrap();
    sandbox.run("root", home.path(), "chown nobody . && chmod 755 . fusermount3").success();
    let script = "mendfs init a b c d e f && mkdir mnt && PATH=$PWD:$PATH mendfs mount -d mnt &&
                  mendfs umount mnt && test -e fusermount3.waited";
    sandbox.run("nobody", home.path(), script).success();
}
