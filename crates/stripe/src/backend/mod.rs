//! One labelled backend.
//!
//! - Nothing is written or deleted where the label is not.
//! - An object is called missing or corrupt only if the label was seen afterwards. Otherwise it is
//!   the backend that is gone.
//! - Every call ends. A slow one may run long while the backend still answers a listing.

mod directory;
mod disk;
mod fan_out;
mod health;
mod location;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::{GetOptions, ObjectStoreExt, PutOptions};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use self::directory::OnlyBeside;
pub(crate) use self::fan_out::await_most;
pub use self::fan_out::{Outcome, fan_out};
pub(crate) use self::health::Backoff;
pub use self::health::Counts;
use self::health::{Health, add};
pub use self::location::{Location, Object};
use self::location::{classify, no_answer};
use crate::buffer::Buffer;
use crate::format::{Area, Claim, Key, Label, Layout};
use crate::{BackendId, Fault, VolumeId};

/// A call that takes longer makes us check that the backend is alive.
const STALL: Duration = Duration::from_secs(3);
/// A call's deadline is this, plus its bytes at [`SLOWEST_BYTES_PER_SECOND`].
const BASE_DEADLINE: Duration = Duration::from_secs(60);
const SLOWEST_BYTES_PER_SECOND: u64 = 8 << 10;
/// How long a sight of a bucket's label lasts. A folder's is checked within each put.
const LABEL_LEASE: Duration = Duration::from_secs(2);
const PARALLEL_DELETES: usize = 8;

#[derive(Debug)]
pub struct Backend {
    location: Location,
    volume: VolumeId,
    id: BackendId,
    health: Mutex<Health>,
    /// Held while looking for the label, so that many callers share one listing.
    looking: tokio::sync::Mutex<()>,
    counts: Counts<AtomicU64>,
    /// The pool's: signalled whenever a backend's health changes.
    changes: watch::Sender<u64>,
}

impl Backend {
    /// For a location whose label was seen just now.
    pub(crate) fn new(
        location: Location,
        volume: VolumeId,
        id: BackendId,
        changes: watch::Sender<u64>,
    ) -> Arc<Self> {
        let health = Mutex::new(Health {
            offline: None,
            slow: None,
            full_until: None,
            label_seen: Instant::now(),
            backoff: Backoff::new(),
        });
        let (looking, counts) = Default::default();
        Arc::new(Self { location, volume, id, health, looking, counts, changes })
    }

    pub fn id(&self) -> BackendId {
        self.id
    }

    pub fn name(&self) -> &str {
        self.location.name()
    }

    pub fn location(&self) -> &Location {
        &self.location
    }

    pub fn label_key(&self) -> Key {
        Key::Label(self.volume, self.id)
    }

    pub fn counts(&self) -> Counts {
        self.counts.load()
    }

    pub fn is_online(&self) -> bool {
        self.health.lock().offline.is_none()
    }

    pub fn is_slow(&self) -> bool {
        self.health.lock().slow.is_some()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.health.lock().full_until.is_some_and(|until| Instant::now() < until)
    }

    pub(crate) fn offline_reason(&self) -> Option<String> {
        self.health.lock().offline.clone()
    }

    /// Takes the backend offline until a probe finds it well.
    pub(crate) fn fail(&self, reason: String) -> Fault {
        let mut health = self.health.lock();
        if health.offline.replace(reason.clone()).is_none() {
            tracing::warn!(backend = self.name(), reason, "backend is offline");
            health.backoff.failed();
            self.changes.send_modify(|_| {});
        }
        Fault::Unreachable(reason)
    }

    /// Returns whether it was offline.
    pub(crate) fn restore(&self) -> bool {
        self.health.lock().offline.take().is_some()
    }

    /// Notes that others had to stand in for this read.
    pub fn mark_slow(&self, key: Key, range: Range<usize>) {
        let mut health = self.health.lock();
        if health.slow.replace((key, range)).is_none() {
            tracing::warn!(backend = self.name(), "backend is slow; reads go round it");
            health.backoff.failed();
            self.changes.send_modify(|_| {});
        }
    }

    /// Repeats the read that was slow, where no one waits for it.
    pub(crate) async fn retry_slow_read(&self, within: Duration) {
        let Some((key, range)) = self.health.lock().slow.clone() else { return };
        let read = timeout(within, self.get_range(key, range)).await;
        if matches!(read, Ok(Ok(_) | Err(Fault::Missing | Fault::Corrupt))) {
            self.health.lock().slow = None;
        }
    }

    /// When an offline or slow backend is next worth a probe.
    pub(crate) fn probe_due(&self) -> Option<Instant> {
        let health = self.health.lock();
        (health.offline.is_some() || health.slow.is_some()).then_some(health.backoff.due)
    }

    pub(crate) fn postpone_probe(&self) {
        self.health.lock().backoff.failed();
    }

    /// Counts bytes that failed their checksum.
    pub fn found_corrupt(&self, key: Key) -> Fault {
        tracing::warn!(backend = self.name(), %key, "object is corrupt");
        add(&self.counts.checksum_errors, 1);
        Fault::Corrupt
    }

    /// Checks the label, and lists the claims that lie beside it.
    pub async fn claims(&self) -> Result<Vec<Claim>, Fault> {
        let began = Instant::now();
        add(&self.counts.requests, 1);
        let head = self.location.head().await.map_err(|fault| self.fail(fault.to_string()))?;
        if head.identity(self.volume).map_err(|reason| self.fail(reason))? != self.id {
            return Err(self.fail("another backend has taken its place".into()));
        }
        let mut health = self.health.lock();
        health.label_seen = health.label_seen.max(began);
        Ok(head.claims)
    }

    /// Makes sure that the label has been seen within the last `lease`.
    async fn confirm(&self, lease: Duration) -> Result<(), Fault> {
        let asked = Instant::now();
        let was_online = self.is_online();
        let _alone = self.looking.lock().await;
        if self.health.lock().label_seen + lease > asked {
            return Ok(());
        }
        match self.offline_reason() {
            // Whoever looked before us has just found out.
            Some(reason) if was_online => Err(Fault::Unreachable(reason)),
            _ => self.claims().await.map(drop),
        }
    }

    /// Runs a call that moves about `bytes`, for as long as the backend shows life.
    async fn watched<T>(
        &self,
        bytes: usize,
        call: impl Future<Output = Result<T, Fault>>,
    ) -> Result<T, Fault> {
        let allowed = BASE_DEADLINE + Duration::from_secs(bytes as u64 / SLOWEST_BYTES_PER_SECOND);
        // Boxed, because few calls get that far and every caller's future would carry it.
        let watchdog = async {
            let began = Instant::now();
            while began.elapsed() < allowed {
                sleep(STALL).await;
                Box::pin(self.confirm(STALL)).await?;
            }
            Err(self.fail(no_answer().to_string()))
        };
        tokio::select! { biased; result = call => result, result = watchdog => result }
    }

    /// Labels an empty location. This is the one write that needs no label.
    pub(crate) async fn put_first_label(&self, label: &Label) -> Result<(), Fault> {
        self.put_once(self.label_key(), label.encode(self.id), PutOptions::default()).await
    }

    async fn put_once(&self, key: Key, bytes: Bytes, options: PutOptions) -> Result<(), Fault> {
        let (store, len) = (self.location.object_store(), bytes.len());
        add(&self.counts.requests, 1);
        let put =
            async { store.put_opts(&key.path(), bytes.into(), options).await.map_err(classify) };
        let result = self.watched(len, put).await;
        match result {
            Ok(_) => add(&self.counts.written_bytes, len),
            Err(_) => add(&self.counts.write_errors, 1),
        }
        result.map(drop)
    }

    /// Stores an object durably. Any failure but [`Fault::Full`] takes the backend offline.
    pub async fn put(&self, key: Key, bytes: Bytes) -> Result<(), Fault> {
        if let Some(reason) = self.offline_reason() {
            return Err(Fault::Unreachable(reason));
        }
        let directory = self.location.directory.as_ref();
        if directory.is_none() {
            self.confirm(LABEL_LEASE).await?;
        }
        let mut options = PutOptions::default();
        options.extensions.insert(OnlyBeside(self.label_key().path()));
        let mut result = self.put_once(key, bytes.clone(), options.clone()).await;
        if let (Err(Fault::Full), Key::Record(_) | Key::Claim(_), Some(directory)) =
            (&result, key, directory)
        {
            let spend =
                async { directory.run(|disk| disk.spend_reserve()).await.map_err(classify) };
            if self.watched(0, spend).await.is_ok() {
                result = self.put_once(key, bytes, options).await;
            }
        }
        result.map_err(|fault| match fault {
            Fault::Full => {
                // Asking a disk again is free. Asking a bucket wastes an upload.
                let pause = Duration::from_secs(if directory.is_some() { 2 } else { 30 });
                self.health.lock().full_until = Some(Instant::now() + pause);
                Fault::Full
            }
            Fault::Unreachable(reason) => self.fail(reason),
            Fault::Missing => self.fail("its bucket or folder is gone".into()),
            Fault::Corrupt => self.fail("the disk reports I/O errors".into()),
        })
    }

    /// A whole object, unchecked.
    pub async fn get(&self, key: Key) -> Result<Bytes, Fault> {
        // Asking for a range keeps an absurdly large object out of memory.
        self.fetch(key, 0..Layout::MOST_BYTES, 1).await
    }

    /// Exactly this range of an object, unchecked, in one request.
    pub(crate) async fn get_range(&self, key: Key, range: Range<usize>) -> Result<Bytes, Fault> {
        self.fetch(key, range.clone(), range.len()).await
    }

    /// Up to `range` of an object. One that yields fewer than `least` bytes is corrupt.
    pub(crate) async fn fetch(
        &self,
        key: Key,
        range: Range<usize>,
        least: usize,
    ) -> Result<Bytes, Fault> {
        let (store, path) = (self.location.object_store(), key.path());
        let options = GetOptions::new().with_range(Some(range.start as u64..range.end as u64));
        add(&self.counts.requests, 1);
        let get = async {
            let reply = store.get_opts(&path, options).await.map_err(classify)?;
            let len = reply.range.end.saturating_sub(reply.range.start) as usize;
            if !(least..=range.len()).contains(&len) {
                return Err(Fault::Corrupt);
            }
            collect(reply, len).await
        };
        let mut fault = match self.watched(range.len().min(8 << 20), get).await {
            Ok(bytes) => {
                add(&self.counts.read_bytes, bytes.len());
                return Ok(bytes);
            }
            Err(fault) => fault,
        };
        add(&self.counts.read_errors, 1);
        if matches!(fault, Fault::Unreachable(_)) && !self.is_online() {
            return Err(fault);
        }
        Box::pin(self.confirm(Duration::ZERO)).await?;
        if let Fault::Unreachable(_) = fault {
            // A range past the end of a truncated object fails like anything else.
            let size = async { Ok(store.head(&path).await.map_err(classify)?.size) };
            let size = Box::pin(self.watched(0, size)).await;
            if size.is_ok_and(|size| size < (range.start + least) as u64) {
                fault = Fault::Corrupt;
            }
        }
        Err(if fault == Fault::Corrupt { self.found_corrupt(key) } else { fault })
    }

    /// Shows `visit` each object of an area, in any order. `Ok` means that none was left out.
    pub async fn visit(
        &self,
        area: Area,
        after: Option<Key>,
        mut visit: impl FnMut(Object),
    ) -> Result<(), Fault> {
        add(&self.counts.requests, 1);
        let mut listing = self.location.list(area, after);
        let failed = |fault: Fault| self.fail(fault.to_string());
        while let Some(object) = self.watched(0, listing.try_next()).await.map_err(failed)? {
            visit(object);
        }
        // An unmounted disk lists as empty.
        self.confirm(Duration::ZERO).await
    }

    pub async fn list(&self, area: Area, after: Option<Key>) -> Result<Vec<Object>, Fault> {
        let mut objects = Vec::new();
        self.visit(area, after, |object| objects.push(object)).await?;
        Ok(objects)
    }

    /// Deletes objects. One that is gone already counts as deleted.
    pub async fn delete(&self, keys: Vec<Key>) -> Result<(), Fault> {
        let lease = if self.location.directory.is_some() { Duration::ZERO } else { LABEL_LEASE };
        let delete = |key: Key| async move {
            self.confirm(lease).await?;
            add(&self.counts.requests, 1);
            let store = self.location.object_store();
            let delete = async { store.delete(&key.path()).await.map_err(classify) };
            match self.watched(0, delete).await {
                Ok(()) => self.health.lock().full_until = None,
                Err(Fault::Missing) => {}
                Err(fault) => return Err(fault),
            }
            Ok(())
        };
        stream::iter(keys).map(Ok).try_for_each_concurrent(PARALLEL_DELETES, delete).await?;
        self.measure().await;
        Ok(())
    }

    /// Deletes all our objects, the label last.
    pub async fn erase(&self) -> Result<(), Fault> {
        for area in Area::ALL {
            let keys = self.list(area, None).await?.into_iter().map(|object| object.key);
            self.delete(keys.filter(|key| *key != self.label_key()).collect()).await?;
        }
        self.delete(vec![self.label_key()]).await?;
        if let Some(directory) = &self.location.directory {
            let _ = timeout(STALL, directory.run(|disk| disk.remove_fittings())).await;
        }
        Ok(())
    }

    /// On a folder: clears away what crashed puts left, and renews the reserve.
    pub async fn tidy(&self) -> Result<(), Fault> {
        let Some(directory) = &self.location.directory else { return Ok(()) };
        let label = self.label_key().path();
        let tidy = async { directory.run(move |disk| disk.tidy(&label)).await.map_err(classify) };
        self.watched(0, tidy).await
    }

    /// On a folder: reads the disk's free space anew.
    pub(crate) async fn measure(&self) {
        if let Some(directory) = &self.location.directory {
            let _ = timeout(STALL, directory.run(|disk| disk.measure())).await;
        }
    }
}

/// The body of a reply that promised `len` bytes.
async fn collect(reply: object_store::GetResult, len: usize) -> Result<Bytes, Fault> {
    if let object_store::GetResultPayload::File(file, _) = &reply.payload {
        // The kernel's read-ahead would fetch the very symbols that a repair skips.
        let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::Random);
        let bytes = reply.bytes().await.map_err(classify)?;
        return if bytes.len() == len { Ok(bytes) } else { Err(Fault::Corrupt) };
    }
    let wrong_length = || Fault::Unreachable("a reply was not as long as it claimed".into());
    let mut chunks = reply.into_stream();
    let (mut whole, mut buffer, mut filled) = (None, None, 0);
    while let Some(chunk) = chunks.try_next().await.map_err(classify)? {
        let end = filled + chunk.len();
        if (filled, end) == (0, len) {
            whole = Some(chunk);
        } else if !chunk.is_empty() {
            let buffer = buffer.get_or_insert_with(|| Buffer::new(len));
            buffer.get_mut(filled..end).ok_or_else(wrong_length)?.copy_from_slice(&chunk);
        }
        filled = end;
    }
    whole.or(buffer.map(Buffer::freeze)).filter(|_| filled == len).ok_or_else(wrong_length)
}
