//! The store, and its side of the trait.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::{self, BoxStream, StreamExt};
use mendfs_volume::{ScrubReport, Status, Volume};
use object_store::path::Path;
use object_store::*;

use crate::error::generic;
use crate::multipart::Upload;
use crate::write::Draft;
use crate::{builder, list, read, write};

/// Deletes that share one commit.
const DELETE_BATCH: usize = 1000;

/// An open volume, made by a [`Builder`](crate::Builder). Clones share it.
///
/// Dropping it without [`close`](Self::close) loses nothing that was acknowledged, but the next open has to rebuild
/// the index, and needs [`with_force`](crate::Builder::with_force) if it has another state directory.
#[derive(Clone)]
pub struct MendStore {
    volume: Volume,
}

impl MendStore {
    pub(crate) fn new(volume: Volume) -> Self {
        Self { volume }
    }

    /// Stops the background work and frees the volume for the next writer. If it fails it may be called again.
    pub async fn close(&self) -> Result<()> {
        self.volume.close().await.map_err(generic)
    }

    /// Has a follower catch up now.
    pub async fn refresh(&self) -> Result<()> {
        self.volume.refresh().await.map_err(generic)
    }

    /// What `mendfs status` shows. Sends no request.
    pub fn status(&self) -> Status {
        self.volume.status()
    }

    /// Finds and repairs missing shards now, and with `deep` corrupt ones too.
    pub async fn scrub(&self, deep: bool) -> Result<ScrubReport> {
        self.volume.scrub(deep).await.map_err(generic)
    }

    /// Reclaims space now, and returns the bytes freed.
    pub async fn gc(&self) -> Result<u64> {
        Ok(self.volume.gc().await.map_err(generic)?.freed_bytes)
    }

    /// Puts an empty store in the place of the backend `name` and rebuilds it. Pass it to
    /// [`from_stores`](crate::Builder::from_stores) from then on. With a config file, use `mendfs replace`.
    pub async fn replace(&self, name: &str, store: Arc<dyn ObjectStore>) -> Result<ScrubReport> {
        self.volume.replace(builder::location(name.into(), store)).await.map_err(generic)?;
        self.volume.rebuild().await.map_err(generic)
    }
}

impl fmt::Display for MendStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "MendStore({})", self.volume.geometry())
    }
}

impl fmt::Debug for MendStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[async_trait]
impl ObjectStore for MendStore {
    async fn put_opts(
        &self,
        key: &Path,
        payload: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        let put = async {
            let draft = Draft::begin(&self.volume, key, options.mode, &options.attributes).await?;
            draft.write(0, &payload).await?;
            draft.publish().await
        };
        put.await.map_err(|failure| failure.at(key))
    }

    async fn put_multipart_opts(
        &self,
        key: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        let draft = Draft::begin(&self.volume, key, PutMode::Overwrite, &options.attributes).await;
        Ok(Box::new(Upload::new(draft.map_err(|failure| failure.at(key))?)))
    }

    async fn get_opts(&self, key: &Path, options: GetOptions) -> Result<GetResult> {
        read::get(&self.volume, key, &options).await
    }

    async fn get_ranges(&self, key: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        read::get_ranges(&self.volume, key, ranges).await
    }

    fn delete_stream(
        &self,
        keys: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        let volume = self.volume.clone();
        keys.ready_chunks(DELETE_BATCH)
            .then(move |keys| write::delete(volume.clone(), keys))
            .flat_map(stream::iter)
            .boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.list_with_offset(prefix, &Path::default())
    }

    fn list_with_offset(
        &self,
        prefix: Option<&Path>,
        offset: &Path,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        list::objects(self.volume.clone(), prefix.cloned().unwrap_or_default(), offset.clone())
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        list::one_level(&self.volume, &prefix.cloned().unwrap_or_default()).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        let mode = match options.mode {
            CopyMode::Overwrite => PutMode::Overwrite,
            CopyMode::Create => PutMode::Create,
        };
        write::copy(&self.volume, from, to, mode).await
    }

    async fn rename_opts(&self, from: &Path, to: &Path, options: RenameOptions) -> Result<()> {
        let mode = match options.target_mode {
            RenameTargetMode::Overwrite => PutMode::Overwrite,
            RenameTargetMode::Create => PutMode::Create,
        };
        write::rename(&self.volume, from, to, &mode).await
    }
}
