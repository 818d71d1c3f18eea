//! Files and trees that follow from a seed, and ways to compare them.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use fastrand::Rng;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

/// The content of a seeded file, a MiB at a time. A shorter file is a prefix of a longer one.
fn chunks(seed: u64, len: u64) -> impl Iterator<Item = Vec<u8>> {
    let mut rng = Rng::with_seed(seed);
    (0..len).step_by(MIB as usize).map(move |offset| {
        let wanted = MIB.min(len - offset) as usize;
        let mut chunk = vec![0; wanted.next_multiple_of(8)];
        rng.fill(&mut chunk);
        chunk.truncate(wanted);
        chunk
    })
}

/// What [`write_file`] writes.
pub fn bytes(seed: u64, len: u64) -> Vec<u8> {
    chunks(seed, len).collect::<Vec<_>>().concat()
}

/// Writes a seeded file and fsyncs it.
pub fn try_write_file(path: &Path, seed: u64, len: u64) -> io::Result<()> {
    let mut file = File::create(path)?;
    chunks(seed, len).try_for_each(|chunk| file.write_all(&chunk))?;
    file.sync_all()
}

#[track_caller]
pub fn write_file(path: &Path, seed: u64, len: u64) {
    if let Err(error) = try_write_file(path, seed, len) {
        panic!("writing {}: {error}", path.display());
    }
}

/// Reads a seeded file. An I/O error is returned; a wrong byte or length is always a panic.
#[track_caller]
pub fn check_file(path: &Path, seed: u64, len: u64) -> io::Result<()> {
    let mut file = File::open(path)?;
    assert_eq!(file.metadata()?.len(), len, "the length of {}", path.display());
    let mut buffer = vec![0; MIB.min(len) as usize];
    for (index, chunk) in chunks(seed, len).enumerate() {
        let found = &mut buffer[..chunk.len()];
        file.read_exact(found)?;
        assert!(*found == chunk, "wrong bytes in MiB {index} of {}", path.display());
    }
    Ok(())
}

#[track_caller]
pub fn assert_file(path: &Path, seed: u64, len: u64) {
    if let Err(error) = check_file(path, seed, len) {
        panic!("reading {}: {error}", path.display());
    }
}

/// The files of a seeded tree, as (path, seed, length): from empty to 128 KiB, most of them small.
pub fn tree(seed: u64, files: usize) -> Vec<(PathBuf, u64, u64)> {
    let mut rng = Rng::with_seed(seed);
    let file = |index| {
        let dir: PathBuf = (0..rng.u8(0..4)).map(|_| format!("dir{}", rng.u8(0..4))).collect();
        let limit = 1 << rng.u8(0..=17);
        (dir.join(format!("file{index}")), rng.u64(..), rng.u64(0..=limit))
    };
    (0..files).map(file).collect()
}

/// Writes a seeded tree and fsyncs it.
pub fn write_tree(root: &Path, seed: u64, files: usize) {
    fs::create_dir_all(root).unwrap();
    for (path, seed, len) in tree(seed, files) {
        let path = root.join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes(seed, len)).unwrap();
    }
    for path in files_under(root) {
        File::open(root.join(path)).unwrap().sync_all().unwrap();
    }
}

#[track_caller]
pub fn assert_tree(root: &Path, seed: u64, files: usize) {
    for (path, seed, len) in tree(seed, files) {
        assert_file(&root.join(path), seed, len);
    }
    assert_eq!(files_under(root).len(), files, "the number of files in {}", root.display());
}

/// Asserts that two trees have the same names, kinds, modes, contents and link targets.
#[track_caller]
pub fn assert_same_tree(expected: &Path, found: &Path) {
    let entries = entries_under(expected);
    assert_eq!(entries, entries_under(found), "the names under {}", found.display());
    for entry in entries {
        let (a, b) = (expected.join(&entry), found.join(&entry));
        let meta = a.symlink_metadata().unwrap();
        assert_eq!(meta.mode(), b.symlink_metadata().unwrap().mode(), "{}", b.display());
        if meta.is_symlink() {
            assert_eq!(a.read_link().unwrap(), b.read_link().unwrap());
        } else if meta.is_file() {
            assert!(fs::read(&a).unwrap() == fs::read(&b).unwrap(), "{} differs", b.display());
        }
    }
}

/// Every name under `root`, relative to it and sorted. Links are not followed.
pub fn entries_under(root: &Path) -> Vec<PathBuf> {
    let mut found = Vec::new();
    let mut pending = vec![PathBuf::new()];
    while let Some(dir) = pending.pop() {
        // Under a live backend, folders come and go.
        let entries = match fs::read_dir(root.join(&dir)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
            entries => entries.unwrap(),
        };
        for entry in entries.map(Result::unwrap) {
            found.push(dir.join(entry.file_name()));
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                pending.push(dir.join(entry.file_name()));
            }
        }
    }
    found.sort();
    found
}

/// The regular files among [`entries_under`].
pub fn files_under(root: &Path) -> Vec<PathBuf> {
    let is_file = |path: &PathBuf| root.join(path).symlink_metadata().is_ok_and(|m| m.is_file());
    entries_under(root).into_iter().filter(is_file).collect()
}

/// The sum of the lengths of the files under `root`.
pub fn bytes_under(root: &Path) -> u64 {
    files_under(root).iter().filter_map(|p| root.join(p).metadata().ok()).map(|m| m.len()).sum()
}

/// Inverts one byte in place, as bit rot would.
pub fn flip_byte(path: &Path, offset: u64) {
    let file = File::options().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
}

/// Drops one file from the page cache, so that the next read goes to its filesystem.
pub fn evict(path: &Path) {
    let file = File::open(path).unwrap();
    file.sync_all().unwrap();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
}
