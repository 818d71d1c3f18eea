//! A bucket's settings, and the client made from them.

mod credentials;
mod explain;
mod listing;
mod retry;
mod store;
mod suspend;
mod transport;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use mendfs_stripe::Location;
use object_store::RetryConfig;
use object_store::aws::{AmazonS3Builder, S3ConditionalPut};
use reqwest::Certificate;
use serde::{Deserialize, Serialize};
use url::{Host, Url};

use crate::section::Section;
use crate::{Error, paths, units};
use credentials::Credentials;
pub(crate) use credentials::process_environment;
use explain::Explainer;
pub(crate) use explain::cause_of;
use listing::Lister;
pub(crate) use store::Store;
use transport::{Connector, Settings};

const DEFAULT_REGION: &str = "us-east-1";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Addressing {
    Path,
    VirtualHosted,
}

const ADDRESSING: &[(&str, Addressing)] = &[
    ("path", Addressing::Path),
    ("virtual-hosted", Addressing::VirtualHosted),
    ("virtual", Addressing::VirtualHosted),
];

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Bucket {
    pub name: String,
    /// With no slash at either end.
    pub prefix: String,
    pub endpoint: Option<String>,
    pub region: Option<String>,
    addressing: Option<Addressing>,
    ca_file: Option<PathBuf>,
    pub credentials: Credentials,
}

impl Bucket {
    /// Parses what follows `s3://`. Errors do not quote it, since it may hold a key.
    pub fn parse(rest: &str) -> Result<Self, String> {
        let (name, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        if rest.contains('@') && name.contains([':', '@']) {
            return Err("keys do not go in the URL; set access_key_id and secret_access_key".into());
        }
        if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
        {
            return Err("write s3://bucket/prefix, and give the server as the `endpoint`; \
                        a bucket's name has only letters, digits, dots and dashes"
                .into());
        }
        let parts: Vec<_> = prefix.split('/').filter(|part| !part.is_empty()).collect();
        let prefix = parts.join("/");
        if object_store::path::Path::parse(&prefix).is_err() || prefix.contains(['?', '$']) {
            return Err("the prefix cannot hold `.`, `..`, `?`, `$` or control characters".into());
        }
        Ok(Self { name: name.to_owned(), prefix, ..Self::default() })
    }

    pub fn read_settings(&mut self, section: &Section, base: &Path) -> Result<(), Error> {
        self.endpoint = section.get("endpoint", parse_endpoint)?;
        self.region = section.get("region", parse_region)?;
        self.addressing = section.get("addressing", |text| units::choice(text, ADDRESSING))?;
        self.ca_file = section.get("ca_file", |text| paths::resolve(text, base))?;
        self.credentials = Credentials::from_section(section)?;
        self.address().map(drop).map_err(|why| section.error("addressing", why))
    }

    /// The settings that were given, as the file spells them.
    pub fn settings(&self) -> impl Iterator<Item = (&'static str, String)> {
        let addressing = ADDRESSING.iter().find(|(_, style)| Some(*style) == self.addressing);
        let own = [
            ("endpoint", self.endpoint.clone()),
            ("region", self.region.clone()),
            ("addressing", addressing.map(|(name, _)| name.to_string())),
            ("ca_file", self.ca_file.as_ref().map(|path| path.display().to_string())),
        ];
        let all = own.into_iter().chain(self.credentials.settings());
        all.filter_map(|(key, value)| Some((key, value?)))
    }

    pub fn url(&self) -> String {
        format!("s3://{}/{}", self.name, self.prefix).trim_end_matches('/').to_owned()
    }

    fn region(&self) -> &str {
        self.region.as_deref().unwrap_or(DEFAULT_REGION)
    }

    /// The endpoint, or Amazon's for the region.
    pub fn server(&self) -> String {
        let region = self.region();
        let country = if region.starts_with("cn-") { ".cn" } else { "" };
        self.endpoint.clone().unwrap_or(format!("https://s3.{region}.amazonaws.com{country}"))
    }

    /// Where requests go, and whether the bucket's name is part of that host.
    fn address(&self) -> Result<(String, bool), String> {
        // Amazon prefers the host, but its certificates do not cover a name with dots.
        let fits_host = self.name.chars().all(|c| matches!(c, 'a'..='z' | '0'..='9' | '-'));
        let by_default = self.endpoint.is_none() && fits_host;
        if !self.addressing.map_or(by_default, |style| style == Addressing::VirtualHosted) {
            return Ok((self.server(), false));
        }
        let mut url = Url::parse(&self.server()).map_err(|error| error.to_string())?;
        let Some(Host::Domain(domain)) = url.host() else {
            return Err("virtual-hosted addressing needs a host name, not an IP address".into());
        };
        let host = format!("{}.{domain}", self.name);
        url.set_host(Some(&host)).map_err(|error| format!("{host} is not a host name: {error}"))?;
        Ok((url.as_str().trim_end_matches('/').to_owned(), true))
    }

    pub fn location(&self, name: &str) -> Result<Location, String> {
        Ok(Location::store(name, self.url(), Arc::new(self.connect()?)).with_host_link())
    }

    /// A client scoped to the prefix. No request is sent.
    pub fn connect(&self) -> Result<Store, String> {
        let (address, is_virtual_hosted) = self.address()?;
        let credentials = self.credentials.resolved(&process_environment)?;
        let explainer = Explainer {
            server: self.server(),
            bucket: self.name.clone(),
            region: self.region().to_owned(),
            secrets: credentials.secrets(),
        };
        let explained = |error| explainer.cause(&error).to_string();
        let is_plain = address.starts_with("http://");
        // A small container may have no certificates, and plain HTTP must work there.
        let trusts_system = !(is_plain && self.credentials.are_keys());
        let settings = Settings { is_plain, trusts_system, certificates: self.certificates()? };
        let connector = Connector::new(settings).map_err(explained)?;
        let http = connector.http.clone();
        let builder = AmazonS3Builder::new()
            .with_client_options(connector.options.clone())
            .with_http_connector(connector)
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() })
            .with_endpoint(&address)
            .with_virtual_hosted_style_request(is_virtual_hosted)
            .with_bucket_name(&self.name)
            .with_region(self.region())
            // Every object carries its own checksums, so hashing it for the signature adds nothing.
            .with_unsigned_payload(true)
            // Providers lack these, or get them wrong.
            .with_disable_bulk_delete(true)
            .with_conditional_put(S3ConditionalPut::Disabled);
        let client =
            credentials.apply(builder, &process_environment)?.build().map_err(explained)?;
        let prefix = object_store::path::Path::parse(&self.prefix).map_err(|e| e.to_string())?;
        let url = format!("{address}/{}", if is_virtual_hosted { "" } else { &self.name });
        let lister = Lister::new(http, client.credentials().clone(), url, self.region().into());
        Ok(Store::new(client, prefix, lister, explainer))
    }

    fn certificates(&self) -> Result<Vec<Certificate>, String> {
        let Some(path) = &self.ca_file else { return Ok(Vec::new()) };
        let wrong = |why: &str| format!("ca_file {}: {why}", path.display());
        if !path.metadata().map_err(|error| wrong(&error.to_string()))?.is_file() {
            return Err(wrong("not a regular file"));
        }
        let pem = std::fs::read(path).map_err(|error| wrong(&error.to_string()))?;
        let certificates = Certificate::from_pem_bundle(&pem).unwrap_or_default();
        if certificates.is_empty() {
            return Err(wrong("it holds no certificate in PEM form"));
        }
        Ok(certificates)
    }
}

/// Providers print their endpoints with no scheme, and mean HTTPS.
pub(crate) fn parse_endpoint(text: &str) -> Result<String, String> {
    let text = text.trim();
    if text.contains('@') {
        return Err(
            "keys do not go in the endpoint; set access_key_id and secret_access_key".into()
        );
    }
    let full = if text.contains("://") { text.to_owned() } else { format!("https://{text}") };
    // The client panics on an address that a URL allows and an HTTP request does not.
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._:/[]".contains(c);
    let url = Url::parse(&full).ok().filter(|url| {
        matches!(url.scheme(), "http" | "https") && url.as_str().chars().all(is_plain)
    });
    let url = url.ok_or("write it like https://s3.example.com or http://127.0.0.1:9000")?;
    Ok(url.as_str().trim_end_matches('/').to_owned())
}

pub(crate) fn parse_region(text: &str) -> Result<String, String> {
    let text = text.trim();
    if text.is_empty() || !text.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c)) {
        return Err(format!("{text:?} is not a region; write it like \"{DEFAULT_REGION}\""));
    }
    Ok(text.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addressing_follows_the_endpoint_and_the_name() {
        let address = |name: &str, endpoint: Option<&str>, addressing| {
            let endpoint = endpoint.map(|text| parse_endpoint(text).unwrap());
            Bucket { endpoint, addressing, ..Bucket::parse(name).unwrap() }.address().unwrap()
        };
        let (amazon, hosted) = ("s3.us-east-1.amazonaws.com", Some(Addressing::VirtualHosted));
        assert_eq!(address("b", None, None), (format!("https://b.{amazon}"), true));
        assert_eq!(address("b.c", None, None), (format!("https://{amazon}"), false));
        assert_eq!(address("b", Some("s3.test/"), None), ("https://s3.test".into(), false));
        assert_eq!(address("b", Some("s3.test:81"), hosted), ("https://b.s3.test:81".into(), true));
    }
}
