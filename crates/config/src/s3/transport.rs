//! Stops the retries of failures that a few seconds will not mend.

use std::io;

use async_trait::async_trait;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    ReqwestConnector,
};

use super::explain::full_text;

const INSUFFICIENT_STORAGE: u16 = 507;

#[derive(Debug)]
pub(super) struct Connector;

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(Transport(ReqwestConnector::default().connect(options)?)))
    }
}

#[derive(Debug)]
struct Transport(HttpClient);

#[async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        // The client never retries an error of unknown kind.
        match self.0.execute(request).await {
            Ok(reply) if reply.status() == INSUFFICIENT_STORAGE => {
                let full = io::Error::new(io::ErrorKind::StorageFull, "507 Insufficient Storage");
                Err(HttpError::new(HttpErrorKind::Unknown, full))
            }
            Err(error) if is_lasting(&error) => Err(HttpError::new(HttpErrorKind::Unknown, error)),
            other => other,
        }
    }
}

fn is_lasting(error: &HttpError) -> bool {
    let text = full_text(error);
    let signs = ["Connection refused", "certificate", "corrupt message"];
    error.kind() == HttpErrorKind::Connect && signs.iter().any(|sign| text.contains(sign))
}
