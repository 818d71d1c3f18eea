//! Trying everything that a volume asks of a backend.

use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use futures::TryStreamExt;
use futures::future::join_all;
use object_store::path::Path as Key;
use object_store::{Error, ObjectStoreExt};
use tokio::time::timeout;

use crate::s3;

/// Longer than the client's retries, so that their verdict is heard.
const STEP_DEADLINE: Duration = Duration::from_secs(15);
const CONTENT: &[u8] = b"mendfs wrote this to test the backend. It is safe to delete.\n";
const START: usize = 7;
const END: usize = 17;
/// Enough for a listing of two to a page to need a second page.
const OBJECTS: usize = 3;

/// What a backend that works showed of itself.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Probe {
    /// The time of one small read.
    pub latency: Duration,
    /// The bucket keeps old versions, so deleting frees nothing.
    pub versioned: bool,
}

fn no_answer() -> String {
    format!("no answer in {} s", STEP_DEADLINE.as_secs())
}

async fn step<T>(
    verb: &str,
    call: impl Future<Output = object_store::Result<T>>,
) -> Result<T, String> {
    match timeout(STEP_DEADLINE, call).await {
        Ok(outcome) => outcome.map_err(|error| format!("{verb} failed: {}", s3::cause_of(&error))),
        Err(_) => Err(format!("{verb} failed: {}", no_answer())),
    }
}

fn require(holds: bool, why: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(why.to_owned()) }
}

pub(crate) async fn store(store: &s3::Store) -> Result<Probe, String> {
    let folder = Key::from("probe").join(format!("{:016x}", fastrand::u64(..)));
    let keys: [Key; OBJECTS] = std::array::from_fn(|at| folder.clone().join(at.to_string()));
    let put = step("put", store.put(&keys[0], "to be replaced".into())).await?;
    let latency = read_back(store, &folder, &keys).await;
    let deleted = join_all(keys.iter().map(|key| step("delete", store.delete(key)))).await;
    let latency = latency?;
    deleted.into_iter().collect::<Result<(), _>>()?;

    let missing = async {
        match store.get(&keys[0]).await {
            Err(Error::NotFound { .. }) => Ok(true),
            found => found.map(|_| false),
        }
    };
    let is_gone = step("get of a missing object", missing).await?;
    require(is_gone, "delete failed: the server still serves the object")?;
    Ok(Probe { latency, versioned: put.version.is_some_and(|version| version != "null") })
}

/// Returns the time of one small read.
async fn read_back(store: &s3::Store, folder: &Key, keys: &[Key]) -> Result<Duration, String> {
    // The first is put a second time, as a repair puts an object that has rotted.
    let puts = join_all(keys.iter().map(|key| step("put", store.put(key, CONTENT.into()))));
    puts.await.into_iter().try_for_each(|put| put.map(drop))?;

    let whole = step("get", store.get_range(&keys[0], 0..1 << 20)).await?;
    require(whole == CONTENT, "get failed: the server did not send what was last put")?;
    let start = Instant::now();
    let part = step("ranged get", store.get_range(&keys[0], START as u64..END as u64)).await?;
    let latency = start.elapsed();
    require(part == CONTENT[START..END], "ranged get failed: the server sent the wrong bytes")?;
    let size = step("head", store.head(&keys[0])).await?.size;
    require(size == CONTENT.len() as u64, "head failed: the server gave the wrong size")?;

    for (verb, page_keys) in [("list", None), ("listing by pages", Some(OBJECTS - 1))] {
        let listing = store.listing(Some(folder), None, page_keys).try_collect();
        let listed: Vec<_> = step(verb, listing).await?;
        let shows =
            |key: &Key| listed.iter().any(|seen| seen.location == *key && seen.size == size);
        let why = "it lacks an object that was just put, or has its size wrong, and mendfs needs \
                   listings that are whole and up to date";
        require(keys.iter().all(shows), &format!("{verb} failed: {why}"))?;
    }
    Ok(latency)
}

pub(crate) async fn directory(path: PathBuf) -> Result<Probe, String> {
    let attempt = tokio::task::spawn_blocking(move || {
        try_directory(&path).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => {
                format!("{} does not exist; is its disk mounted?", path.display())
            }
            _ => format!("cannot use {}: {error}", path.display()),
        })
    });
    let latency = timeout(STEP_DEADLINE, attempt).await.map_err(|_| no_answer())?;
    Ok(Probe { latency: latency.map_err(|error| error.to_string())??, versioned: false })
}

fn try_directory(path: &Path) -> io::Result<Duration> {
    // Listing comes first for its plain errors, which do not name the scratch file.
    path.read_dir()?;
    let mut file = tempfile::Builder::new().prefix(".probe-").tempfile_in(path)?;
    file.write_all(CONTENT)?;
    file.as_file().sync_all()?;
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
    let (start, mut part) = (Instant::now(), [0; END - START]);
    file.as_file().read_exact_at(&mut part, START as u64)?;
    let latency = start.elapsed();
    if part != CONTENT[START..END] {
        return Err(io::Error::other("it gave back the wrong bytes"));
    }
    // A put renames a file over another, and syncs the folder.
    let other = tempfile::Builder::new().prefix(".probe-").tempfile_in(path)?;
    file.persist(other.path())?;
    std::fs::File::open(path)?.sync_all()?;
    other.close().map(|()| latency)
}
