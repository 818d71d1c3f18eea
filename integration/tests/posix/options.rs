//! Mount options do what mount(8) says of them.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use mendfs_integration::{TestVolume, data};
use rustix::fs::{FallocateFlags, XattrFlags, fallocate, setxattr};
use rustix::io::Errno;

use crate::fails;

/// Of the mount point, then of the filesystem.
fn flags(volume: &TestVolume) -> Vec<String> {
    let table = fs::read_to_string("/proc/self/mounts").unwrap();
    let dir = volume.mountpoint();
    let line = table.lines().find(|line| line.split(' ').nth(1) == dir.to_str()).unwrap();
    let flags = line.split(' ').nth(3).unwrap().split(',');
    flags.take_while(|flag| !flag.contains('=')).map(Into::into).collect()
}

#[test]
fn every_generic_option_mounts_and_the_later_of_two_opposites_wins() {
    let mut volume = TestVolume::folders(2, 1);
    let all = "defaults,atime,noatime,diratime,nodiratime,relatime,norelatime,strictatime,\
        nostrictatime,lazytime,nolazytime,iversion,noiversion,mand,nomand,silent,loud,auto,noauto,\
        _netdev,nofail,group,nogroup,owner,noowner,user,nouser,users,nousers,x-a=b,X-mount.mkdir,\
        comment=c,ro,rw,sync,async,noexec,exec,nosymfollow,symfollow,nosuid,suid,nodev,dev";
    volume.mount_with(&["-o", all]);
    assert_eq!(flags(&volume), ["rw", "noatime"]);
    fs::write(volume.path("file"), "content").unwrap();
    symlink("file", volume.path("link")).unwrap();
    volume.umount();

    volume.mount_with(&["-o", "ro,noexec,dirsync,nosymfollow"]);
    let expected = ["ro", "dirsync", "nosuid", "nodev", "noexec", "noatime", "nosymfollow"];
    assert_eq!(flags(&volume), expected);
    fails(fs::read(volume.path("link")), Errno::LOOP);
    volume.umount();

    for (wrong, named) in [("nosiud", "`nosiud`"), ("threads=0", "from 1 to 255")] {
        volume.try_mount(&["-o", wrong]).unwrap_err().exits(2).says(named);
    }
}

fn describe(root: &Path) -> Vec<String> {
    let line = |name: std::path::PathBuf| {
        let meta = root.join(&name).symlink_metadata().unwrap();
        let attribute = rustix::fs::lgetxattr(root.join(&name), "user.a", &mut [0_u8; 8]);
        format!("{name:?} {:?} {} {attribute:?}", meta.permissions(), meta.len())
    };
    data::entries_under(root).into_iter().map(line).collect()
}

/// Kills the mount after each change, so that no later one can commit it.
fn each_survives_a_kill(option: &str, changes: &[fn(&Path)]) {
    let mut volume = TestVolume::builder(2, 1).setting("commit_interval = \"1h\"").init();
    volume.mount_with(&["-o", option]);
    for (index, change) in changes.iter().enumerate() {
        change(&volume.mountpoint());
        let before = describe(&volume.mountpoint());
        volume.kill();
        volume.mount_with(&["-o", option]);
        assert_eq!(describe(&volume.mountpoint()), before, "change {index}");
    }
}

#[test]
fn with_dirsync_a_change_of_a_name_is_durable_when_it_returns() {
    each_survives_a_kill(
        "dirsync",
        &[
            |root| drop(File::create(root.join("file")).unwrap()),
            |root| fs::create_dir(root.join("dir")).unwrap(),
            |root| symlink("file", root.join("link")).unwrap(),
            |root| fs::hard_link(root.join("file"), root.join("second")).unwrap(),
            |root| fs::rename(root.join("second"), root.join("moved")).unwrap(),
            |root| fs::remove_file(root.join("moved")).unwrap(),
            |root| fs::remove_dir(root.join("dir")).unwrap(),
        ],
    );
}

#[test]
fn with_sync_every_change_is_durable_when_it_returns() {
    fn open(root: &Path) -> File {
        File::options().write(true).open(root.join("file")).unwrap()
    }
    each_survives_a_kill(
        "sync",
        &[
            |root| drop(File::create(root.join("file")).unwrap()),
            |root| fs::write(root.join("source"), "content").unwrap(),
            |root| {
                let source = File::open(root.join("source")).unwrap();
                rustix::fs::copy_file_range(source, None, open(root), None, 7).unwrap();
            },
            |root| open(root).set_len(3).unwrap(),
            |root| fallocate(open(root), FallocateFlags::empty(), 0, 99).unwrap(),
            |root| open(root).set_permissions(Permissions::from_mode(0o600)).unwrap(),
            |root| setxattr(root.join("file"), "user.a", b"b", XattrFlags::empty()).unwrap(),
        ],
    );
}
