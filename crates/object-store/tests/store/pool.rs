//! Backends that count what is asked of them, and can be switched off.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use mendfs_object_store::{Builder, MendStore};
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::*;
use tempfile::TempDir;

pub const MIB: usize = 1 << 20;

#[derive(Debug, Default)]
pub struct Backend {
    pub objects: InMemory,
    pub down: AtomicBool,
    pub fetched_bytes: AtomicU64,
    /// Puts and deletes.
    pub changes: AtomicU64,
}

impl Backend {
    fn reach(&self) -> Result<()> {
        if self.down.load(SeqCst) {
            Err(Error::Generic { store: "test", source: "switched off".into() })
        } else {
            Ok(())
        }
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("test backend")
    }
}

fn unused<T>() -> Result<T> {
    Err(Error::NotSupported { source: "a backend need only put, get, list and delete".into() })
}

#[async_trait]
impl ObjectStore for Backend {
    async fn put_opts(
        &self,
        key: &Path,
        payload: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        self.reach()?;
        self.changes.fetch_add(1, SeqCst);
        tokio::time::sleep(Duration::from_millis(1)).await;
        self.objects.put_opts(key, payload, options).await
    }

    async fn get_opts(&self, key: &Path, options: GetOptions) -> Result<GetResult> {
        self.reach()?;
        let result = self.objects.get_opts(key, options).await?;
        self.fetched_bytes.fetch_add(result.range.end - result.range.start, SeqCst);
        Ok(result)
    }

    fn delete_stream(
        &self,
        keys: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        self.changes.fetch_add(1, SeqCst);
        self.reach().map_or_else(
            |error| stream::iter([Err(error)]).boxed(),
            |()| self.objects.delete_stream(keys),
        )
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.reach()
            .map_or_else(|error| stream::iter([Err(error)]).boxed(), |()| self.objects.list(prefix))
    }

    async fn put_multipart_opts(
        &self,
        _: &Path,
        _: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        unused()
    }

    async fn list_with_delimiter(&self, _: Option<&Path>) -> Result<ListResult> {
        unused()
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> Result<()> {
        unused()
    }
}

pub struct Pool {
    pub backends: Vec<Arc<Backend>>,
    pub scratch: TempDir,
}

impl Pool {
    pub fn new() -> Self {
        Self {
            backends: (0..6).map(|_| Arc::default()).collect(),
            scratch: tempfile::tempdir().unwrap(),
        }
    }

    pub async fn with_store() -> (Self, MendStore) {
        let pool = Self::new();
        let store = pool.builder().create().await.unwrap();
        (pool, store)
    }

    pub fn builder(&self) -> Builder {
        let stores = self.backends.iter().map(|backend| backend.clone() as Arc<dyn ObjectStore>);
        Builder::from_stores(stores, self.scratch.path().join("state"))
    }

    /// As on a host that has never seen the volume.
    pub fn elsewhere(&self) -> Builder {
        self.builder()
            .with_state_dir(self.scratch.path().join(format!("host-{}", fastrand::u64(..))))
    }

    pub fn total(&self, counter: impl Fn(&Backend) -> &AtomicU64) -> u64 {
        self.backends.iter().map(|backend| counter(backend).load(SeqCst)).sum()
    }

    pub async fn shard_bytes(&self) -> u64 {
        let shards =
            self.backends.iter().map(|backend| backend.objects.list(Some(&"shards".into())));
        stream::select_all(shards).fold(0, async |sum, shard| sum + shard.unwrap().size).await
    }
}

pub fn noise(seed: u64, len: usize) -> Bytes {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes.into()
}

pub async fn put(store: &MendStore, key: &str, bytes: impl Into<PutPayload>) -> PutResult {
    store.put(&key.into(), bytes.into()).await.unwrap()
}

pub async fn get(store: &MendStore, key: &str) -> Bytes {
    store.get(&key.into()).await.unwrap().bytes().await.unwrap()
}

pub async fn keys(store: &MendStore) -> Vec<String> {
    store.list(None).map_ok(|meta| meta.location.to_string()).try_collect().await.unwrap()
}
