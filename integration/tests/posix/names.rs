//! Names, links and attributes, and that they outlive the mount.

use std::ffi::OsStr;
use std::fs::{self, File, FileTimes};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use mendfs_integration::data;
use rustix::fs::{CWD, FileType, Mode, RenameFlags, makedev, mknodat, renameat_with};
use rustix::io::Errno;

use crate::{fails, mounted};

fn describe(root: &Path) -> Vec<String> {
    let line = |name: std::path::PathBuf| {
        let (path, meta) = (root.join(&name), root.join(&name).symlink_metadata().unwrap());
        let numbers = (
            meta.ino(),
            meta.mode(),
            meta.nlink(),
            meta.uid(),
            meta.gid(),
            meta.rdev(),
            meta.len(),
        );
        let times = (
            meta.accessed().unwrap(),
            meta.modified().unwrap(),
            meta.created().unwrap(),
            meta.ctime_nsec(),
        );
        format!("{name:?} {numbers:?} {times:?} {:?}", path.read_link().ok())
    };
    data::entries_under(root).into_iter().map(line).collect()
}

#[test]
fn every_kind_of_inode_is_the_same_after_a_remount() {
    let mut volume = mounted();
    let longest = volume.path(OsStr::from_bytes(&[0xff; 255]));
    fs::write(&longest, "content").unwrap();
    fails(fs::write(volume.path("n".repeat(256)), ""), Errno::NAMETOOLONG);
    fs::create_dir_all(volume.path("dir/line\nbreak")).unwrap();
    fs::hard_link(&longest, volume.path("dir/second")).unwrap();
    symlink(OsStr::from_bytes(&[0xfe; 4095]), volume.path("link")).unwrap();
    for kind in [FileType::Fifo, FileType::Socket, FileType::CharacterDevice, FileType::BlockDevice]
    {
        mknodat(CWD, volume.path(format!("{kind:?}")), kind, Mode::RUSR, makedev(300, 70_000))
            .unwrap();
    }
    std::os::unix::fs::chown(&longest, Some(4_000_000_000), Some(7)).unwrap();
    let (past, future) =
        (UNIX_EPOCH - Duration::new(86_400, 1), UNIX_EPOCH + Duration::new(1 << 33, 999_999_999));
    File::open(&longest)
        .unwrap()
        .set_times(FileTimes::new().set_accessed(past).set_modified(future))
        .unwrap();

    let before = describe(&volume.mountpoint());
    volume.remount();
    assert_eq!(describe(&volume.mountpoint()), before);
    let meta = fs::metadata(volume.path("dir/second")).unwrap();
    assert_eq!(
        (meta.accessed().unwrap(), meta.modified().unwrap(), meta.nlink()),
        (past, future, 2)
    );
    assert_eq!(fs::metadata(volume.path("BlockDevice")).unwrap().rdev(), makedev(300, 70_000));
}

#[test]
fn rename_can_refuse_to_replace_and_can_exchange() {
    let mut volume = mounted();
    let (file, dir) = (volume.path("file"), volume.path("deep/dir"));
    fs::write(&file, "content").unwrap();
    fs::create_dir_all(dir.join("inner")).unwrap();
    let rename = |from: &Path, to: &Path, flags| renameat_with(CWD, from, CWD, to, flags);
    fails(rename(&file, &dir, RenameFlags::NOREPLACE), Errno::EXIST);
    fails(rename(&file, &volume.path("absent"), RenameFlags::EXCHANGE), Errno::NOENT);
    rename(&file, &dir, RenameFlags::EXCHANGE).unwrap();
    rename(&dir, &volume.path("deep/new"), RenameFlags::NOREPLACE).unwrap();

    volume.remount();
    assert_eq!(fs::read(volume.path("deep/new")).unwrap(), b"content");
    assert!(file.join("inner").is_dir());
    assert_eq!(
        [volume.mountpoint(), volume.path("deep")].map(|dir| dir.metadata().unwrap().nlink()),
        [4, 2]
    );
}

#[test]
fn rename_can_leave_a_whiteout() {
    let mut volume = mounted();
    let [old, new, taken] = ["old", "new", "taken"].map(|name| volume.path(name));
    fs::write(&old, "content").unwrap();
    fs::write(&taken, "").unwrap();
    let flags = RenameFlags::WHITEOUT | RenameFlags::NOREPLACE;
    fails(renameat_with(CWD, &old, CWD, &taken, flags), Errno::EXIST);
    renameat_with(CWD, &old, CWD, &new, flags).unwrap();

    volume.remount();
    assert_eq!(fs::read(new).unwrap(), b"content");
    let whiteout = old.metadata().unwrap();
    assert_eq!((whiteout.mode(), whiteout.rdev()), (FileType::CharacterDevice.as_raw_mode(), 0));
}

#[test]
fn a_file_takes_as_many_links_as_on_ext4() {
    let volume = mounted();
    fs::write(volume.path("file"), "").unwrap();
    for link in 1..65_000 {
        fs::hard_link(volume.path("file"), volume.path(link.to_string())).unwrap();
    }
    assert_eq!(fs::metadata(volume.path("file")).unwrap().nlink(), 65_000);
    fails(fs::hard_link(volume.path("file"), volume.path("one more")), Errno::MLINK);
}
