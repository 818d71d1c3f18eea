//! Multipart uploads. Each part goes straight to its place in the draft, so the store keeps none of them in memory.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use async_trait::async_trait;
use object_store::{MultipartUpload, PutPayload, PutResult, Result, UploadPart};

use crate::error::generic;
use crate::write::Draft;

const ENDED: &str = "the upload has been completed or aborted";

pub(crate) struct Upload {
    draft: Option<Arc<Draft>>,
    begun_bytes: u64,
    written_bytes: Arc<AtomicU64>,
}

impl Upload {
    pub fn new(draft: Draft) -> Self {
        Self { draft: Some(Arc::new(draft)), begun_bytes: 0, written_bytes: Arc::default() }
    }
}

impl fmt::Debug for Upload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Upload")
            .field("key", &self.draft.as_ref().map(|draft| &draft.key))
            .finish_non_exhaustive()
    }
}

#[async_trait]
impl MultipartUpload for Upload {
    fn put_part(&mut self, part: PutPayload) -> UploadPart {
        let (offset, len) = (self.begun_bytes, part.content_length() as u64);
        self.begun_bytes += len;
        let (draft, written_bytes) = (self.draft.clone(), self.written_bytes.clone());
        Box::pin(async move {
            let draft = draft.ok_or_else(|| generic(ENDED))?;
            draft.write(offset, &part).await.map_err(|failure| failure.at(&draft.key))?;
            written_bytes.fetch_add(len, Ordering::SeqCst);
            Ok(())
        })
    }

    async fn complete(&mut self) -> Result<PutResult> {
        // A missing part would read as zeros.
        if self.draft.is_some() && self.written_bytes.load(Ordering::SeqCst) != self.begun_bytes {
            return Err(generic(
                "a part of the upload has failed, was dropped, or is still being written",
            ));
        }
        // Taken for good: the object may have its name even if this fails, and no part may change it then.
        let draft = self.draft.take().ok_or_else(|| generic(ENDED))?;
        draft.publish().await.map_err(|failure| failure.at(&draft.key))
    }

    async fn abort(&mut self) -> Result<()> {
        self.draft = None;
        Ok(())
    }
}
