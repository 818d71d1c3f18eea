//! Trying everything that a volume asks of a backend.

use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use futures::TryStreamExt;
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::time::timeout;

use crate::s3;

/// Longer than the client's retries, so that their verdict is heard.
const STEP_DEADLINE: Duration = Duration::from_secs(15);
const CONTENT: &[u8] = b"mendfs wrote this to test the backend. It is safe to delete.\n";
const START: usize = 7;
const END: usize = 17;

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

pub(crate) async fn store(store: &dyn ObjectStore) -> Result<Probe, String> {
    let folder = object_store::path::Path::from("probe");
    let key = folder.clone().join(format!("{:016x}", fastrand::u64(..)));
    let put = step("put", store.put(&key, CONTENT.into())).await?;
    let read_back = async {
        let start = Instant::now();
        let part = step("ranged get", store.get_range(&key, START as u64..END as u64)).await?;
        let latency = start.elapsed();
        if part != CONTENT[START..END] {
            return Err("ranged get failed: the server sent the wrong bytes".to_owned());
        }
        let listed: Vec<_> = step("list", store.list(Some(&folder)).try_collect()).await?;
        if !listed.iter().any(|object| object.location == key) {
            return Err("list failed: it lacks an object that was just put, and mendfs needs \
                        listings that are up to date"
                .to_owned());
        }
        Ok(latency)
    };
    let latency = read_back.await;
    let deleted = step("delete", store.delete(&key)).await;
    let versioned = put.version.is_some_and(|version| version != "null");
    Ok(Probe { latency: latency?, versioned: deleted.map(|()| versioned)? })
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
    file.close().map(|()| latency)
}
