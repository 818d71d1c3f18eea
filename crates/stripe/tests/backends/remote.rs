//! A bucket in memory, whose answers a test can change.

use std::io;
use std::sync::Arc;

use async_trait::async_trait;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use mendfs_stripe::Location;
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use parking_lot::Mutex;

#[derive(Debug, Default)]
pub struct Manner {
    /// Requests that start like this, as in "PUT shards/", fail so.
    pub fails: Option<(&'static str, io::ErrorKind)>,
    pub requests: usize,
}

#[derive(Clone, Debug, Default)]
pub struct Remote {
    objects: Arc<InMemory>,
    pub manner: Arc<Mutex<Manner>>,
}

impl Remote {
    pub fn locations(remotes: &[Self]) -> Vec<Location> {
        let locate = |(i, remote): (_, &Self)| {
            Location::store(format!("b{i}"), "", Arc::new(remote.clone()))
        };
        remotes.iter().enumerate().map(locate).collect()
    }

    async fn request(&self, verb: &str, path: &Path) -> Result<()> {
        let mut manner = self.manner.lock();
        manner.requests += 1;
        match manner.fails.filter(|(start, _)| format!("{verb} {path}").starts_with(start)) {
            Some((_, kind)) => {
                Err(Error::Generic { store: "remote", source: io::Error::from(kind).into() })
            }
            None => Ok(()),
        }
    }
}

impl std::fmt::Display for Remote {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("remote")
    }
}

#[async_trait]
impl ObjectStore for Remote {
    async fn put_opts(
        &self,
        path: &Path,
        bytes: PutPayload,
        opts: PutOptions,
    ) -> Result<PutResult> {
        self.request("PUT", path).await?;
        self.objects.put_opts(path, bytes, opts).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        self.request("GET", path).await?;
        self.objects.get_opts(path, options).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        self.objects.delete_stream(paths)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let (remote, prefix) = (self.clone(), prefix.unwrap().clone());
        let listing = async move {
            remote.request("LIST", &prefix).await.map(|()| remote.objects.list(Some(&prefix)))
        };
        stream::once(listing).try_flatten().boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.objects.list_with_delimiter(prefix).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.objects.put_multipart_opts(path, options).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.objects.copy_opts(from, to, options).await
    }
}
