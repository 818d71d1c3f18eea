//! The mount behaves as a local filesystem does.
#![allow(clippy::unwrap_used)]

mod content;
mod directories;
mod file_handles;
mod names;
mod one_file;
mod options;
mod pressure;
mod scripts;
mod suites;

use std::fmt::Debug;
use std::io;

use mendfs_integration::TestVolume;
use rustix::io::Errno;

fn mounted() -> TestVolume {
    let mut volume = TestVolume::folders(4, 2);
    volume.mount_with(&["--allow-other"]);
    volume
}

#[track_caller]
fn fails<T: Debug>(result: Result<T, impl Into<io::Error> + Debug>, expected: Errno) {
    assert_eq!(Errno::from_io_error(&result.unwrap_err().into()), Some(expected));
}
