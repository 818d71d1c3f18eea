//! Five folders and one bucket, which is paid by the byte.

use std::fs::File;
use std::os::unix::fs::FileExt;

use mendfs_integration::TestVolume;
use mendfs_integration::data::{self, MIB};
use mendfs_integration::s3::{Server, traffic};

const SIZE: u64 = 12 * MIB;

fn shard_reads(volume: &TestVolume) -> usize {
    traffic(&volume.backends[..1]).iter().filter(|exchange| exchange.is_shard_read()).count()
}

/// At random, in order, and as many small files.
fn read_everything(volume: &mut TestVolume, text: &[u8]) {
    volume.remount();
    let (file, mut piece) = (File::open(volume.path("big")).unwrap(), [0; 5000]);
    let whole = data::bytes(1, SIZE);
    for at in (0..60).map(|step| step * 7_654_321 % (SIZE - 5000)) {
        file.read_exact_at(&mut piece, at).unwrap();
        assert!(piece == whole[at as usize..][..piece.len()]);
    }
    data::assert_file(&volume.path("big"), 1, SIZE);
    data::assert_tree(&volume.path("tree"), 2, 40);
    assert!(std::fs::read(volume.path("text")).unwrap() == text);
}

#[test]
fn the_bucket_is_read_only_by_a_deep_scrub_and_when_folders_fail() {
    let text: String = (0..400_000).map(|line| format!("line {line}\n")).collect();
    for is_packed in [false, true] {
        let builder = TestVolume::builder(4, 2).backends([Server::minio().bucket()]);
        let mut volume = builder.setting("shard_size = '256KiB'").configure();
        if is_packed {
            std::fs::write(volume.root().join("key"), "a key that is long enough").unwrap();
            volume.set("compression", "'zstd'");
            volume.run(&["init", "--encrypt", "--key-file", "key"]).success();
        } else {
            volume.run(&["init"]).success();
        }
        volume.mount();
        data::write_file(&volume.path("big"), 1, SIZE);
        data::write_tree(&volume.path("tree"), 2, 40);
        std::fs::write(volume.path("text"), &text).unwrap();

        read_everything(&mut volume, text.as_bytes());
        volume.backends[1].wipe("shards/");
        volume.run(&["scrub"]).success();
        assert_eq!(shard_reads(&volume), 0);
        volume.run(&["scrub", "--deep"]).success();
        assert!(shard_reads(&volume) >= volume.backends[0].keys("shards/").len());

        volume.umount();
        volume.backends[1..3].iter().for_each(|folder| folder.take_away());
        volume.mount();
        read_everything(&mut volume, text.as_bytes());
        assert!(shard_reads(&volume) > 0);
    }
}
