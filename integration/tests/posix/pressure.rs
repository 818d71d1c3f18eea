//! Writers that outrun the backends.

use std::thread;

use mendfs_integration::data::{self, MIB};
use mendfs_integration::proxy::Throttle;
use mendfs_integration::s3::Server;
use mendfs_integration::{TestVolume, wait_until};

const WRITERS: u64 = 24;
const FILE_BYTES: u64 = 4 * MIB;

#[test]
fn stalled_writers_do_not_hold_up_a_reader() {
    let buckets = Server::minio().buckets(4);
    let mut volume =
        TestVolume::builder(2, 2).backends(buckets).setting("memory = \"32MiB\"").init();
    volume.mount();
    data::write_tree(&volume.path("old"), 1, 20);
    data::write_file(&volume.path("old.bin"), 1, 8 * MIB);
    volume.remount();

    let limit_uploads = |limit: Option<u64>| {
        volume
            .backends
            .iter()
            .for_each(|backend| backend.bucket().proxy.throttle_up(limit.map(Throttle::new)));
    };
    let path = |writer| volume.path(format!("new{writer}"));
    let written = || {
        (0..WRITERS)
            .filter_map(|writer| path(writer).metadata().ok())
            .map(|meta| meta.len())
            .sum::<u64>()
    };
    limit_uploads(Some(MIB / 2));
    thread::scope(|scope| {
        for writer in 0..WRITERS {
            scope.spawn(move || data::write_file(&path(writer), writer, FILE_BYTES));
        }
        wait_until("the buffers fill", || written() >= 8 * MIB);
        data::assert_file(&volume.path("old.bin"), 1, 8 * MIB);
        data::assert_tree(&volume.path("old"), 1, 20);
        assert!(
            written() < WRITERS * FILE_BYTES,
            "the writers were never held back, or the reader waited for them"
        );
        limit_uploads(None);
    });
    volume.remount();
    for writer in 0..WRITERS {
        data::assert_file(&volume.path(format!("new{writer}")), writer, FILE_BYTES);
    }
}
