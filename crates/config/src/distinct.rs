//! Backends that are not as separate as they look.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::backend::Place;
use crate::{Backend, Error, paths};

/// The backend at `index` repeats an earlier one in its `key`.
pub(crate) struct Clash {
    pub index: usize,
    pub key: &'static str,
    pub message: String,
}

/// Refuses two backends with one name, in one place, or one inside the other.
pub fn check_distinct(backends: &[Backend]) -> Result<(), Error> {
    first_clash(backends).map_or(Ok(()), |clash| Err(Error::Invalid(clash.message)))
}

pub(crate) fn first_clash(backends: &[Backend]) -> Option<Clash> {
    let mut names = HashMap::new();
    let mut inodes = HashMap::new();
    let mut places = Vec::new();
    let overlap = |index: usize, other: usize, is_same: bool| {
        let (first, second) = (&backends[index.min(other)], &backends[index.max(other)]);
        let kind = if first.directory().is_some() { "folder" } else { "bucket and prefix" };
        let how = if is_same {
            format!("are the same {kind}")
        } else {
            "lie one inside the other".into()
        };
        let message = format!(
            "backends {} ({}) and {} ({}) {how}; give each a place of its own",
            first.name(),
            first.url(),
            second.name(),
            second.url(),
        );
        Clash { index: index.max(other), key: "url", message }
    };
    for (index, backend) in backends.iter().enumerate() {
        if names.insert(backend.name(), index).is_some() {
            let message = format!("two backends are named {}; rename one", backend.name());
            return Some(Clash { index, key: "name", message });
        }
        // A bind mount gives one folder a second real path.
        if let Some(meta) = backend.directory().and_then(|path| path.metadata().ok())
            && let Some(other) = inodes.insert((meta.dev(), meta.ino()), index)
        {
            return Some(overlap(index, other, true));
        }
        places.push(match &backend.place {
            Place::Directory(path) => (None, paths::real(path), index),
            Place::Bucket(bucket) => {
                (Some(&bucket.endpoint), Path::new(&bucket.name).join(&bucket.prefix), index)
            }
        });
    }
    // Once sorted, whatever lies inside a place comes right after it.
    places.sort();
    places.array_windows().find_map(|[outer, inner]| {
        let is_nested = outer.0 == inner.0 && inner.1.starts_with(&outer.1);
        is_nested.then(|| overlap(inner.2, outer.2, inner.1 == outer.1))
    })
}

/// A warning for each disk or server whose loss would take several backends.
pub fn shared_fate(backends: &[Backend]) -> Vec<String> {
    let mut groups: BTreeMap<String, Vec<&str>> = BTreeMap::new();
    for backend in backends {
        let fate = match &backend.place {
            Place::Directory(path) => disk_of(path).map(|disk| format!("one disk ({disk})")),
            Place::Bucket(bucket) => Some(format!("one endpoint ({})", bucket.server())),
        };
        if let Some(fate) = fate {
            groups.entry(fate).or_default().push(backend.name());
        }
    }
    let warn = |(fate, names): (String, Vec<&str>)| {
        format!("{} share {fate}, so one failure takes them all", names.join(", "))
    };
    groups.into_iter().filter(|(_, names)| names.len() > 1).map(warn).collect()
}

/// The whole disk under a folder, as far as sysfs tells; otherwise its filesystem.
fn disk_of(folder: &Path) -> Option<String> {
    let device = folder.ancestors().find_map(|path| path.metadata().ok())?.dev();
    let number = format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device));
    let Ok(mut node) = Path::new("/sys/dev/block").join(&number).canonicalize() else {
        return Some(format!("device {number}"));
    };
    while let Some(lower) = only_device_under(&node) {
        node = lower;
    }
    if node.join("partition").exists() {
        node.pop();
    }
    Some(node.file_name()?.to_string_lossy().into_owned())
}

/// What an encrypted or logical volume is built on.
fn only_device_under(node: &Path) -> Option<PathBuf> {
    let mut devices = fs::read_dir(node.join("slaves")).ok()?.flatten();
    let first = devices.next()?;
    devices.next().is_none().then(|| first.path().canonicalize().ok())?
}
