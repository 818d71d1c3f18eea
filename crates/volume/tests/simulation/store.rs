//! A simulated bucket: an `ObjectStore` that injects faults and checks every request.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use mendfs_format::{Key, checksum};
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload,
    ObjectMeta, ObjectStore, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::process::StepLimit;
use crate::world::{Disk, Presence, Unreadable, World, Write, pause, wait_for_disk};

/// A writer trusts a bucket's label for 2 s, and an open may take 3 s more to start that clock.
const LABEL_LEASE: Duration = Duration::from_secs(5);
/// What a writer puts and deletes to see whether a backend takes writes again.
const TEST_WRITE: &str = "probe/write";

/// One process's way to one disk.
#[derive(Clone)]
pub struct Store {
    pub world: Arc<Mutex<World>>,
    pub disk: usize,
    pub step_limit: Arc<StepLimit>,
    pub may_write: bool,
    /// When a listing last showed this process that the backend is there.
    pub label_shown: Arc<Mutex<Option<Instant>>>,
}

/// Hands a write to the world if its call ends before it has been applied.
struct Underway<'a> {
    world: &'a Mutex<World>,
    write: Option<Write>,
    lateness: Option<(u64, u64)>,
}

impl Drop for Underway<'_> {
    fn drop(&mut self) {
        if let Some(write) = self.write.take() {
            self.world.lock().abandon(write, self.lateness);
        }
    }
}

fn failure(why: &str) -> Error {
    Error::Generic { store: "simulation", source: why.into() }
}

fn meta(key: Key, bytes: &Bytes) -> ObjectMeta {
    let (location, size) = (key.to_string().into(), bytes.len() as u64);
    ObjectMeta { location, last_modified: Default::default(), size, e_tag: None, version: None }
}

impl Store {
    /// Applies `write`, or has a `look`, at one moment between a request and its reply.
    async fn call<T>(
        &self,
        what: String,
        write: Option<Write>,
        look: impl FnOnce(&Disk) -> T,
    ) -> Result<T> {
        let sent = write.as_ref().and_then(|write| write.bytes.as_deref()).unwrap_or_default();
        self.world.lock().trace.push((self.disk, what, checksum(&[sent])));
        assert!(self.may_write || write.is_none(), "a follower writes");
        let faults = self.world.lock().begin_call();
        let mut underway = Underway { world: &self.world, write, lateness: faults.lateness };
        self.step_limit.count_step();
        wait_for_disk(&self.world, self.disk, &faults).await;
        let answer = {
            let mut world = self.world.lock();
            match world.disks[self.disk].presence {
                Presence::Up if !faults.fails => {
                    match underway.write.take().map(|w| world.apply(w)) {
                        Some(false) => Err(Error::Generic {
                            store: "simulation",
                            source: std::io::Error::from(std::io::ErrorKind::StorageFull).into(),
                        }),
                        _ => Ok(look(&world.disks[self.disk])),
                    }
                }
                Presence::Unmounted => Ok(look(&Disk::default())),
                _ => Err(failure("connection refused")),
            }
        };
        self.step_limit.count_step();
        pause(faults.after).await;
        if faults.reply_is_lost { Err(failure("connection reset")) } else { answer }
    }

    async fn listing(self, prefix: String) -> Result<Vec<Result<ObjectMeta>>> {
        let area = |key: &Key| match key {
            Key::Label(..) | Key::Claim(_) => "head",
            Key::Record(_) | Key::Barrier => "journal",
            Key::Checkpoint(..) => "checkpoints",
            Key::Shard(..) => "shards",
        };
        let look = |disk: &Disk| {
            let objects = disk.objects.iter().filter(|(key, _)| area(key) == prefix);
            // Only this volume's backends have its label, or a record of a random epoch.
            let is_proof = |key: &Key| match key {
                Key::Record(position) => !position.epoch.is_format_1(),
                _ => matches!(key, Key::Label(..)),
            };
            let is_shown = objects.clone().any(|(key, _)| is_proof(key));
            (is_shown, objects.map(|(key, bytes)| Ok(meta(*key, bytes))).collect())
        };
        let (is_shown, mut objects): (_, Vec<_>) =
            self.call(format!("list {prefix}"), None, look).await?;
        if is_shown {
            *self.label_shown.lock() = Some(Instant::now());
        }
        let world = &mut *self.world.lock();
        if world.rng.u32(..2000) < world.fault_rates.errors {
            objects.push(Err(failure("the next page is lost")));
            world.had_fault = true;
        }
        world.rng.shuffle(&mut objects);
        Ok(objects)
    }
}

fn denied(path: &Path) -> Error {
    Error::PermissionDenied { path: path.to_string(), source: "403".into() }
}

#[async_trait]
impl ObjectStore for Store {
    /// It ignores conditions, as some stores do.
    async fn put_opts(&self, path: &Path, bytes: PutPayload, _: PutOptions) -> Result<PutResult> {
        if self.world.lock().disks[self.disk].refuses_puts {
            return Err(denied(path));
        }
        if path.as_ref() == TEST_WRITE {
            assert!(self.may_write, "a follower writes");
            self.call(format!("put {path}"), None, |_| ()).await?;
            return Ok(PutResult { e_tag: None, version: None, extensions: Default::default() });
        }
        let (key, bytes) = (Key::parse(path.as_ref()).unwrap(), Bytes::from(bytes));
        {
            let (mut world, mut shown) = (self.world.lock(), self.label_shown.lock());
            let is_first_label = matches!(key, Key::Label(..)) && shown.is_none();
            if is_first_label {
                *shown = Some(Instant::now());
            }
            let trusted = shown.is_some_and(|shown| shown.elapsed() <= LABEL_LEASE);
            assert!(trusted || world.disks[self.disk].has_label(), "{key} is put beside no label");
            world.announce(key, &bytes);
        }
        self.call(
            format!("put {path}"),
            Some(Write { disk: self.disk, key, bytes: Some(bytes) }),
            |_| (),
        )
        .await?;
        Ok(PutResult { e_tag: None, version: None, extensions: Default::default() })
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let key = Key::parse(path.as_ref()).unwrap();
        let missing = || Error::NotFound { path: path.to_string(), source: "no such key".into() };
        let found = self
            .call(format!("get {path} {:?}", options.range), None, |disk| {
                disk.objects.get(&key).cloned()
            })
            .await?;
        let bytes = found.ok_or_else(missing)?;
        let range = match options.range {
            Some(range) => range.as_range(bytes.len() as u64).map_err(|_| failure("bad range"))?,
            None => 0..bytes.len() as u64,
        };
        match self.world.lock().disks[self.disk].unreadable.get(&key) {
            Some(Unreadable::Sector(at)) if options.head || !range.contains(at) => {}
            Some(Unreadable::Sector(_)) => {
                let source = std::io::Error::from(rustix::io::Errno::IO).into();
                return Err(Error::Generic { store: "simulation", source });
            }
            Some(Unreadable::Refused | Unreadable::RefusedForGood) => {
                return Err(Error::PermissionDenied {
                    path: path.to_string(),
                    source: "403".into(),
                });
            }
            None => {}
        }
        let body = bytes.slice(range.start as usize..range.end as usize);
        let payload = GetResultPayload::Stream(stream::iter([Ok(body)]).boxed());
        let (attributes, extensions) = Default::default();
        Ok(GetResult { payload, meta: meta(key, &bytes), range, attributes, extensions })
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        let store = self.clone();
        let delete = move |path: Path| {
            let key = (path.as_ref() != TEST_WRITE).then(|| Key::parse(path.as_ref()).unwrap());
            let write = key.map(|key| Write { disk: store.disk, key, bytes: None });
            let store = store.clone();
            async move {
                if store.world.lock().disks[store.disk].refuses_deletes {
                    return Err(denied(&path));
                }
                store.call(format!("delete {path}"), write, |_| path).await
            }
        };
        paths.and_then(delete).boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let listing = self.clone().listing(prefix.unwrap().to_string());
        stream::once(listing).map_ok(stream::iter).try_flatten().boxed()
    }

    async fn list_with_delimiter(&self, _: Option<&Path>) -> Result<ListResult> {
        panic!("a volume needs only put, get, list and delete")
    }

    async fn put_multipart_opts(
        &self,
        _: &Path,
        _: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        panic!("a volume needs only put, get, list and delete")
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> Result<()> {
        panic!("a volume needs only put, get, list and delete")
    }
}

impl std::fmt::Display for Store {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "disk {}", self.disk)
    }
}

impl std::fmt::Debug for Store {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Display::fmt(self, f)
    }
}
