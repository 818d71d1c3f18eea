//! Taking snapshots, and looking into them.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;

use mendfs_integration::data::{self, MIB};
use mendfs_integration::{TestVolume, run, tool, wait_until};

use crate::{MAKE_TREE, describe, mounted, names, read, shell, take};

#[test]
fn a_snapshot_keeps_everything_and_cannot_be_changed() {
    let mut volume = mounted();
    shell(&volume, MAKE_TREE);
    let before = describe(&volume, "tree");
    assert!(!volume.path(".snapshots").exists() && !volume.path(".snapshots/s").exists());
    take(&volume, "s");
    shell(&volume, "echo two > tree/file; setfattr -n user.note -v new tree/file; rm -r tree/sub");
    assert_eq!(describe(&volume, ".snapshots/s/tree"), before);
    assert_eq!(shell(&volume, "ls -A . .snapshots").stdout, ".:\ntree\n\n.snapshots:\ns\n");

    let old = |name: &str| volume.path(".snapshots/s/tree").join(name);
    let refusals = [
        File::options().append(true).open(old("file")).map(drop),
        File::create(old("new")).map(drop),
        fs::remove_file(old("file")),
        fs::rename(old("file"), volume.path("taken")),
        fs::rename(volume.path("tree/file"), old("file")),
        fs::hard_link(old("file"), volume.path("linked")),
        std::os::unix::fs::chown(old("file"), Some(1), None),
        fs::create_dir(volume.path(".snapshots/t")),
        fs::remove_dir(volume.path(".snapshots/s")),
    ];
    assert_eq!(refusals.map(|it| it.unwrap_err().kind()), [ErrorKind::ReadOnlyFilesystem; 9]);
    let number = |path| fs::metadata(path).unwrap().ino();
    assert_ne!(number(old("file")), number(volume.path("tree/file")));
    assert_eq!(number(old("file")), number(old("sub/hard")));

    volume.kill();
    volume.mount();
    assert_eq!(describe(&volume, ".snapshots/s/tree"), before);
    volume.run(&["snapshot", "delete", "s"]).success();
    assert!(!volume.path(".snapshots/s").exists());
    assert_eq!(shell(&volume, "ls -A .snapshots").stdout, "");
}

#[test]
fn a_snapshot_has_what_was_stored_through_a_mapping() {
    let volume = mounted();
    let script = "
import mmap, os, subprocess
with open('file', 'r+b') as file:
    mapping = mmap.mmap(file.fileno(), 0)
mapping[:3] = b'new'
subprocess.run([os.environ['MENDFS'], 'snapshot', 'create', 's'], check=True)
mapping[:3] = b'end'";
    shell(&volume, &format!("printf old > file; python3 - <<'END'{script}\nEND"));
    assert_eq!([read(&volume, ".snapshots/s/file"), read(&volume, "file")], ["new", "end"]);
}

#[test]
fn a_copy_out_of_a_snapshot_takes_no_space() {
    let volume = mounted();
    data::write_file(&volume.path("file"), 1, 8 * MIB);
    take(&volume, "s");
    let used = volume.status()["space"]["used_bytes"].clone();
    shell(&volume, "cp .snapshots/s/file file; cp .snapshots/s/file copy");
    data::assert_file(&volume.path("file"), 1, 8 * MIB);
    data::assert_file(&volume.path("copy"), 1, 8 * MIB);
    let status = volume.status();
    assert_eq!(
        (&status["space"]["used_bytes"], &status["snapshots"]["held_bytes"]),
        (&used, &0.into())
    );
}

#[test]
fn a_real_entry_wins_and_the_config_gives_another_name() {
    let mut volume = mounted();
    shell(&volume, "mkdir .snapshots; echo mine > .snapshots/s");
    take(&volume, "s");
    volume.remount();
    assert_eq!(read(&volume, ".snapshots/s"), "mine\n");
    volume.set("snapshots.dir", "\"history\"");
    volume.remount();
    assert_eq!(read(&volume, "history/s/.snapshots/s"), "mine\n");
    volume.set("snapshots.dir", "\"a/b\"");
    volume.run(&["status"]).exits(2).says("no slash");
}

#[test]
fn bad_names_are_refused_and_others_stay_text() {
    let mut volume = TestVolume::folders(2, 1);
    let odd = ["-rf", "a\nb\x1b[31m", "<b>é $(x)", &"n".repeat(255)];
    take(&volume, odd[0]);
    volume.mount();
    odd[1..].iter().for_each(|name| take(&volume, name));
    let long = "n".repeat(256);
    let bad = [("", "name"), (".", "name"), ("..", "name"), ("a/b", "slash"), (&long, "too long")];
    for (name, why) in bad.into_iter().chain([("-rf", "exists")]) {
        volume.run(&["snapshot", "create", "--", name]).exits(2).says(why);
    }
    volume.run(&["snapshot", "delete", "other"]).exits(2).says("no snapshot named \"other\"");
    assert_eq!(names(&volume), odd);
    assert!(odd.iter().all(|name| volume.path(".snapshots").join(name).is_dir()));
    let table = volume.run(&["snapshot", "list"]).success().stdout;
    assert!(table.lines().count() == 5 && !table.contains('\x1b'), "{table}");
}

#[test]
fn followers_see_snapshots_and_file_handles_outlive_the_mount() {
    let mut volume = mounted();
    let mut follower = volume.other_host();
    follower.mount_with(&["--read-only"]);
    shell(&volume, "mkdir dir; printf old > dir/file; $MENDFS snapshot create s; rm -r dir");
    wait_until("the follower sees the snapshot", || follower.path(".snapshots/s").exists());
    assert_eq!(read(&follower, ".snapshots/s/dir/file"), "old");

    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/posix/file_handles.py");
    let handles = [".snapshots/s/dir", ".snapshots/s/dir/file"]
        .map(|path| run(tool("python3").args([script, "name"]).arg(volume.path(path))).success());
    let open = |volume: &TestVolume| {
        handles.each_ref().map(|handle| {
            let mut python = tool("python3");
            python.args([script, "open"]).arg(volume.mountpoint()).arg(&handle.stdout);
            run(&mut python).success().stdout
        })
    };
    volume.remount();
    assert_eq!(open(&volume), [".snapshots/s/dir holds file", "old"]);
    volume.run(&["snapshot", "delete", "s"]).success();
    take(&volume, "s");
    volume.remount();
    assert_eq!(open(&volume), ["ESTALE", "ESTALE"]);
}
