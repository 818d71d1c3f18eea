//! The S3 client, held to the calls that every provider has, with its errors explained.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use futures::future::ready;
use futures::stream::{BoxStream, StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload,
    ObjectMeta, ObjectStore, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};

use super::explain::Explainer;

/// The client's own `Debug` prints its keys, so it is never passed on.
pub(super) struct Explained<S> {
    client: S,
    explainer: Arc<Explainer>,
}

impl<S> Explained<S> {
    pub fn new(client: S, explainer: Explainer) -> Self {
        Self { client, explainer: Arc::new(explainer) }
    }

    fn explained<T: 'static>(
        &self,
        stream: BoxStream<'static, Result<T>>,
    ) -> BoxStream<'static, Result<T>> {
        let explainer = self.explainer.clone();
        stream.map_err(move |error| explainer.explain(error)).boxed()
    }

    fn unused<T>(&self, operation: &str) -> Result<T> {
        Err(Error::NotImplemented { operation: operation.into(), implementer: self.to_string() })
    }
}

impl<S> fmt::Display for Explained<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "bucket {} at {}", self.explainer.bucket, self.explainer.server)
    }
}

impl<S> fmt::Debug for Explained<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[async_trait]
impl<S: ObjectStore> ObjectStore for Explained<S> {
    async fn put_opts(
        &self,
        key: &Path,
        payload: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        let outcome = self.client.put_opts(key, payload, options).await;
        outcome.map_err(|error| self.explainer.explain(error))
    }

    async fn get_opts(&self, key: &Path, options: GetOptions) -> Result<GetResult> {
        let outcome = self.client.get_opts(key, options).await;
        let mut result = outcome.map_err(|error| self.explainer.explain(error))?;
        // A body that breaks off is asked for again, and that request may fail like any other.
        #[allow(irrefutable_let_patterns, reason = "files are a variant only with some features")]
        if let GetResultPayload::Stream(body) = result.payload {
            result.payload = GetResultPayload::Stream(self.explained(body));
        }
        Ok(result)
    }

    fn delete_stream(
        &self,
        keys: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        self.explained(self.client.delete_stream(keys))
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.explained(self.client.list(prefix))
    }

    fn list_with_offset(
        &self,
        prefix: Option<&Path>,
        offset: &Path,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        let listing = self.explained(self.client.list_with_offset(prefix, offset));
        // Some servers ignore `start-after`.
        let offset = offset.clone();
        listing.try_filter(move |object| ready(object.location > offset)).boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        let outcome = self.client.list_with_delimiter(prefix).await;
        outcome.map_err(|error| self.explainer.explain(error))
    }

    async fn put_multipart_opts(
        &self,
        _: &Path,
        _: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.unused("multipart upload")
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> Result<()> {
        self.unused("copy")
    }
}
