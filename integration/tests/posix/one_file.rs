//! Appenders, readers, `stat`, `truncate` and `mmap` at once on one file, served by several threads.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use mendfs_integration::data::{self, MIB};
use mendfs_integration::{TestVolume, run, scaled, tool, wait_until};

fn share(case: &str, written: &Path, read: &Path, appends: u32) {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/posix/one_file.py");
    let appends = (appends * scaled(1, 20)).to_string();
    run(tool("python3").arg("-B").arg(script).arg(case).args([written, read]).arg(appends))
        .success();
}

fn writer() -> TestVolume {
    let mut volume = TestVolume::builder(2, 1).setting("follow_interval = \"10ms\"").init();
    volume.mount_with(&["-o", "threads=4"]);
    volume
}

fn follower(writer: &TestVolume) -> TestVolume {
    let mut follower = writer.other_host();
    follower.mount_with(&["--read-only", "-o", "threads=4"]);
    follower
}

#[test]
fn the_hosts_own_filesystem_does_what_is_expected_of_a_growing_file() {
    let file = tempfile::NamedTempFile::new().unwrap();
    share("growing", file.path(), file.path(), 3000);
}

#[test]
fn readers_on_the_writer_see_only_what_was_written() {
    let mut volume = writer();
    let kept = ["growing", "truncating"].map(|case| {
        let path = volume.path(case);
        share(case, &path, &path, 3000);
        (fs::read(&path).unwrap(), path)
    });
    volume.remount();
    for (bytes, path) in kept {
        assert!(fs::read(&path).unwrap() == bytes, "{path:?}");
    }
}

#[test]
fn readers_on_a_follower_see_only_what_was_written() {
    let writer = writer();
    let follower = follower(&writer);
    for case in ["growing", "truncating"] {
        share(case, &writer.path(case), &follower.path(case), 800);
    }
}

#[test]
fn an_open_file_on_a_follower_shows_an_overwrite_that_keeps_size_and_time() {
    let (writer, mut bytes) = (writer(), data::bytes(1, MIB));
    let written = File::create(writer.path("f")).unwrap();
    written.write_all_at(&bytes, 0).unwrap();
    written.sync_all().unwrap();
    let follower = follower(&writer);
    let read = File::open(follower.path("f")).unwrap();
    let in_pieces = || {
        let mut all = vec![0; MIB as usize];
        for (index, piece) in all.chunks_mut(999).enumerate() {
            read.read_exact_at(piece, index as u64 * 999).unwrap();
        }
        all
    };
    assert!(in_pieces() == bytes);

    let modified = written.metadata().unwrap().modified().unwrap();
    let last = bytes.last_mut().unwrap();
    *last = !*last;
    written.write_all_at(&[*last], MIB - 1).unwrap();
    written.set_modified(modified).unwrap();
    written.sync_all().unwrap();
    wait_until("the follower shows it", || {
        let mut byte = [0];
        read.read_exact_at(&mut byte, MIB - 1).unwrap();
        byte == [*last]
    });
    assert!(in_pieces() == bytes);
}
