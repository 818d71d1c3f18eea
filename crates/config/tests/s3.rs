//! The S3 client against a scripted server on loopback, for what real servers will not do on cue.
#![allow(clippy::unwrap_used)]

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::{FutureExt, TryStreamExt};
use mendfs_config::{Backend, Config};
use object_store::{Error, ObjectStoreExt};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

struct Request {
    method: String,
    target: String,
    headers: BTreeMap<String, String>,
    body: String,
}

impl Request {
    fn query(&self, name: &str) -> Option<String> {
        let mut pairs = url::form_urlencoded::parse(self.target.split_once('?')?.1.as_bytes());
        pairs.find(|(key, _)| key == name).map(|(_, value)| value.into())
    }
}

/// A status, extra header lines and a body.
type Reply = (u16, String, String);

fn backend_at(endpoint: &str, settings: &str) -> Backend {
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = format!(
        "[[backend]]\nname = 'far'\nurl = 's3://pail/pre'\nendpoint = '{endpoint}'\n{settings}\n\
         access_key_id = 'hush-id'\nsecret_access_key = 'hush'\nsession_token = 'hush-token'"
    );
    std::fs::write(&file, text).unwrap();
    Config::load(file.path()).unwrap().backends.remove(0)
}

async fn serve(mut answer: impl FnMut(&Request) -> Reply + Send + 'static) -> Backend {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let backend = backend_at(&format!("http://{}", listener.local_addr().unwrap()), "");
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let (mut stream, mut head) = (BufReader::new(stream), String::new());
            while stream.read_line(&mut head).await.unwrap() > 2 {}
            let fields = head.lines().filter_map(|line| line.split_once(": "));
            let headers: BTreeMap<_, String> =
                fields.map(|(k, v)| (k.to_lowercase(), v.into())).collect();
            let length = headers.get("content-length").map_or(0, |text| text.parse().unwrap());
            let mut body = String::new();
            (&mut stream).take(length).read_to_string(&mut body).await.unwrap();
            let mut words = head.split(' ').map(str::to_owned);
            let (method, target) = (words.next().unwrap(), words.next().unwrap());
            let (status, extra, body) = answer(&Request { method, target, headers, body });
            let length = format!("Content-Length: {}\r\n", body.len());
            let length = if extra.contains("Content-Length") { "" } else { &length };
            let reply = format!(
                "HTTP/1.1 {status} -\r\nConnection: close\r\nETag: \"e\"\r\n{extra}{length}\r\n{body}"
            );
            stream.write_all(reply.as_bytes()).await.unwrap();
        }
    });
    backend
}

fn listing(keys: &[&str], next: Option<&str>) -> Reply {
    let entry = |key| {
        format!(
            "<Contents><Key>{key}</Key><Size>1</Size><LastModified>2020-01-01T00:00:00Z</LastModified></Contents>"
        )
    };
    let next = next.map(|token| format!("<NextContinuationToken>{token}</NextContinuationToken>"));
    let entries: String = keys.iter().map(entry).chain(next).collect();
    (200, String::new(), format!("<ListBucketResult>{entries}</ListBucketResult>"))
}

fn whole(body: &str) -> Reply {
    (200, String::new(), body.into())
}

/// A page that says that there is more, and gives no token.
fn cut_short(keys: &[&str]) -> Reply {
    let (status, headers, body) = listing(keys, None);
    (status, headers, body.replace("</ListB", "<IsTruncated>true</IsTruncated></ListB"))
}

/// A bucket that works.
fn honest() -> impl FnMut(&Request) -> Reply + Send {
    let mut objects = BTreeMap::<String, String>::new();
    move |request| {
        let key = request.target.replace("/pail/", "");
        match (&*request.method, objects.get(&key), request.headers.get("range")) {
            ("PUT", ..) => _ = objects.insert(key, request.body.clone()),
            ("DELETE", ..) => _ = objects.remove(&key),
            _ if request.query("prefix").is_some() => {
                let keys: Vec<_> = objects.keys().map(String::as_str).collect();
                let size = objects.values().next().map_or(0, String::len);
                let body = listing(&keys, None).2.replace("<Size>1<", &format!("<Size>{size}<"));
                return (200, String::new(), body);
            }
            (_, None, _) => return refusal(404, "NoSuchKey", ""),
            (_, Some(content), None) => return (200, String::new(), content.clone()),
            (_, Some(content), Some(range)) => {
                let (first, last) = range["bytes=".len()..].split_once('-').unwrap();
                let last = (content.len() - 1).min(last.parse().unwrap());
                let header = format!("Content-Range: bytes {first}-{last}/{}\r\n", content.len());
                return (206, header, content[first.parse().unwrap()..=last].into());
            }
        }
        (200, String::new(), String::new())
    }
}

async fn keys_listed(backend: &Backend) -> Result<Vec<String>, Error> {
    let listing = backend.location().unwrap().object_store().list(Some(&"d".into()));
    listing.map_ok(|object| object.location.to_string()).try_collect().await
}

/// Like Amazon's, it echoes the signed request.
fn refusal(status: u16, code: &str, message: &str) -> Reply {
    let echo =
        "<AWSAccessKeyId>hush-id</AWSAccessKeyId><CanonicalRequest>hush-token</CanonicalRequest>";
    (
        status,
        String::new(),
        format!("<Error><Code>{code}</Code><Message>{message}</Message>{echo}</Error>"),
    )
}

async fn failure(backend: Backend) -> String {
    backend.probe().await.unwrap_err().to_string()
}

#[tokio::test]
async fn only_what_every_provider_has_is_used() {
    let (seen, mut bucket) = (Arc::new(Mutex::new(Vec::new())), honest());
    let log = seen.clone();
    let backend = serve(move |request| {
        let is_special = |name: &String| name.starts_with("if-") || name.contains("checksum");
        assert!(!request.headers.keys().any(is_special));
        assert_eq!(request.headers["x-amz-content-sha256"], "UNSIGNED-PAYLOAD");
        log.lock().unwrap().push(request.method.clone());
        bucket(request)
    });
    assert!(!backend.await.probe().await.unwrap().versioned);
    seen.lock().unwrap().dedup();
    assert_eq!(*seen.lock().unwrap(), ["PUT", "GET", "HEAD", "GET", "DELETE", "GET"]);
}

#[tokio::test]
async fn each_refusal_is_explained_and_repeats_no_secret() {
    let region = "the region is wrong</Message><Region>eu-west-2</Region><Message>";
    for (status, code, message, words) in [
        (403, "InvalidAccessKeyId", "hush-id is unknown", "wrong key"),
        (403, "SignatureDoesNotMatch", "", "check secret_access_key"),
        (400, "ExpiredToken", "", "session_token"),
        (403, "AccessDenied", "\u{1b}[2J\n", "access denied"),
        (404, "NoSuchBucket", "", "bucket pail does not exist"),
        (400, "AuthorizationHeaderMalformed", region, "set region = \"eu-west-2\""),
        (301, "PermanentRedirect", "", "wrong region"),
        (403, "RequestTimeTooSkewed", "", "clock skew"),
        (507, "XMinioStorageFull", "", "full or over its quota"),
        (400, "XMinioAdminBucketQuotaExceeded", "", "full or over its quota"),
        (403, "AccessDenied", "storage cap exceeded", "full or over its quota"),
        (403, "AccessDenied", "transaction (Class B) cap exceeded", "a cap of the account"),
        (403, "InvalidObjectState", "", "archived"),
        (413, "EntityTooLarge", "", "lower shard_size"),
        (418, "Teapot", "short and stout", "Teapot: short and stout"),
    ] {
        let backend = serve(move |_| refusal(status, code, message)).await;
        let store = backend.location().unwrap().object_store().clone();
        let error = store.put(&"key".into(), "x".into()).await.unwrap_err();
        let text = format!("{} {error} {error:?}", failure(backend).await);
        assert!(text.starts_with("backend far: put failed") && text.contains(words), "{text}");
        assert!(!text.contains("hush") && !text.contains(char::is_control), "{text}");
        assert_eq!(text.contains("kind: StorageFull"), words.contains("quota"), "{text}");
        let is_refusal = ![301, 404].contains(&status) && !words.contains("quota");
        assert_eq!(text.contains("kind: PermissionDenied"), is_refusal, "{text}");
    }
}

#[tokio::test]
async fn a_missing_bucket_is_not_a_missing_object() {
    for (code, is_missing) in [("NoSuchKey", true), ("NoSuchBucket", false)] {
        let location = serve(move |_| refusal(404, code, "")).await.location().unwrap();
        let error = location.object_store().get(&"key".into()).await.unwrap_err();
        assert_eq!(matches!(error, Error::NotFound { .. }), is_missing, "{error}");
    }
}

#[tokio::test]
async fn a_server_that_cuts_corners_is_found_out_and_left_clean() {
    type Picks = fn(&Request) -> bool;
    let corners: [(Picks, Reply, &str); 5] = [
        (
            |r| r.headers.get("range").is_some_and(|range| !range.contains("=0-")),
            whole("all"),
            "ignores Range",
        ),
        (|r| r.query("prefix").is_some(), listing(&[], None), "list failed"),
        (|r| r.query("max-keys").is_some(), cut_short(&[]), "truncated"),
        (|r| r.method == "DELETE", whole(""), "delete failed"),
        (|r| r.method == "HEAD", refusal(403, "", ""), "head failed"),
    ];
    for (is_spoiled, reply, words) in corners {
        let (deletes, mut bucket) = (Arc::new(Mutex::new(0)), honest());
        let count = deletes.clone();
        let backend = serve(move |request| {
            *count.lock().unwrap() += u32::from(request.method == "DELETE");
            if is_spoiled(request) { reply.clone() } else { bucket(request) }
        });
        let text = failure(backend.await).await;
        assert!(text.contains(words), "{text}");
        assert_eq!(*deletes.lock().unwrap(), 3);
    }
}

#[tokio::test]
async fn a_versioned_bucket_is_noticed() {
    let mut bucket = honest();
    let backend = serve(move |request| {
        let (status, headers, body) = bucket(request);
        (status, headers + "x-amz-version-id: 7\r\n", body)
    });
    assert!(backend.await.probe().await.unwrap().versioned);
}

#[tokio::test]
async fn listings_may_be_paged_unsorted_and_deaf_to_the_offset() {
    let backend = serve(|request| match request.target.contains("continuation-token=more") {
        false => listing(&["pre/d/4", "pre/d/1"], Some("more")),
        true => listing(&["pre/d/2", "pre/d/3"], None),
    });
    let location = backend.await.location().unwrap();
    let listing = location.object_store().list_with_offset(Some(&"d".into()), &"d/2".into());
    let keys: Vec<_> =
        listing.map_ok(|object| object.location.to_string()).try_collect().await.unwrap();
    assert_eq!(keys, ["d/4", "d/3"]);
}

#[tokio::test]
async fn a_listing_that_is_cut_short_without_a_token_is_completed() {
    const KEYS: [&str; 5] = ["pre/d/1", "pre/d/2", "pre/d/3", "pre/d/4", "pre/d/5"];
    for known in ["marker", "start-after"] {
        let backend = serve(move |request| {
            let after = request.query(known).unwrap_or_default();
            let rest = &KEYS[KEYS.partition_point(|key| **key <= *after)..];
            if rest.len() > 2 { cut_short(&rest[..2]) } else { listing(rest, None) }
        });
        assert_eq!(keys_listed(&backend.await).await.unwrap(), KEYS.map(|key| &key[4..]));
    }
}

#[tokio::test]
async fn a_listing_that_may_be_incomplete_fails() {
    for reply in [
        cut_short(&["pre/d/1", "pre/d/2"]),
        cut_short(&["pre/d/2", "pre/d/1"]),
        cut_short(&[]),
        listing(&["pre/d/1"], Some("the same for ever")),
        whole("<html><body>Please log in</body></html>"),
        whole("<Error><Code>InternalError</Code></Error>"),
        whole("<ListBucketResult>"),
    ] {
        let error = keys_listed(&serve(move |_| reply.clone()).await).await.unwrap_err();
        assert!(error.to_string().contains("listing"), "{error}");
    }
}

#[tokio::test]
async fn keys_that_are_not_ours_do_not_spoil_a_listing() {
    let backend = serve(|_| listing(&["pre/d//odd", "pre/d/../up", "pre/d/1"], None)).await;
    assert_eq!(keys_listed(&backend).await.unwrap(), ["d/1"]);
}

#[tokio::test]
async fn start_after_is_used_only_with_a_server_that_sorts() {
    for step in [1, 7] {
        let keys: Vec<_> = (0..20).map(|i| format!("pre/d/{:02}", i * step % 20)).collect();
        let offsets = Arc::new(Mutex::new(0));
        let count = offsets.clone();
        let backend = serve(move |request| {
            let after = request.query("start-after");
            let at = keys.iter().position(|key| Some(key) == after.as_ref());
            *count.lock().unwrap() += u32::from(after.is_some());
            listing(
                &Vec::from_iter(keys[at.map_or(0, |at| at + 1)..].iter().map(|key| &**key)),
                None,
            )
        });
        let location = backend.await.location().unwrap();
        for _ in 0..2 {
            let later = location.object_store().list_with_offset(Some(&"d".into()), &"d/09".into());
            assert_eq!(later.try_collect::<Vec<_>>().await.unwrap().len(), 10);
        }
        assert_eq!(*offsets.lock().unwrap(), u32::from(step == 1));
    }
}

#[tokio::test]
async fn a_range_that_covers_the_object_may_be_answered_with_200() {
    let location = serve(|_| whole("0123456789")).await.location().unwrap();
    for (range, covers) in [(0..10, true), (0..99, true), (0..9, false), (1..10, false)] {
        let bytes = location.object_store().get_range(&"key".into(), range).await;
        assert_eq!(bytes.ok(), covers.then(|| "0123456789".into()));
    }
}

#[tokio::test]
async fn a_download_that_breaks_off_is_resumed() {
    let backend = serve(|request| match request.headers.get("range").map(String::as_str) {
        Some("bytes=4-9") => (206, "Content-Range: bytes 4-9/10\r\n".into(), "456789".into()),
        _ => (200, "Content-Length: 10\r\n".into(), "0123".into()),
    });
    let reply = backend.await.location().unwrap().object_store().get(&"key".into()).await;
    assert_eq!(reply.unwrap().bytes().await.unwrap(), "0123456789");
}

#[tokio::test(start_paused = true)]
async fn an_upload_that_fails_after_minutes_is_tried_again() {
    for (status, code) in [(503, "SlowDown"), (400, "RequestTimeout")] {
        let mut failures = 0..2;
        let backend = serve(move |_| {
            // The clock moves at the first poll.
            let _ = tokio::time::advance(Duration::from_secs(200)).now_or_never();
            failures.next().map_or_else(|| whole(""), |_| refusal(status, code, ""))
        });
        let location = backend.await.location().unwrap();
        location.object_store().put(&"key".into(), "x".into()).await.unwrap();
    }
}

#[tokio::test]
async fn overload_is_retried_but_not_for_ever() {
    let (mut statuses, mut bucket) = ([503, 429, 500].into_iter(), honest());
    let passing = serve(move |request| match statuses.next() {
        Some(status) => refusal(status, "SlowDown", ""),
        None => bucket(request),
    });
    passing.await.probe().await.unwrap();
    let text = failure(serve(|_| refusal(503, "SlowDown", "")).await).await;
    assert!(text.contains("still overloaded"), "{text}");
}

#[tokio::test]
async fn a_server_that_is_not_there_or_not_tls_is_named() {
    // Bound but not listening: the port is ours, and refuses connections.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = socket.local_addr().unwrap();
    let text = failure(backend_at(&format!("http://{address}"), "")).await;
    assert!(text.contains("cannot reach") && text.contains("Connection refused"), "{text}");

    let listener = socket.listen(1).unwrap();
    let plain = async {
        let (mut stream, _) = listener.accept().await.unwrap();
        stream.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n").await.unwrap();
        stream
    };
    let (text, _stream) = tokio::join!(failure(backend_at(&address.to_string(), "")), plain);
    assert!(text.contains("does not speak TLS"), "{text}");
}

#[test]
fn a_ca_file_must_hold_a_certificate() {
    let empty = tempfile::NamedTempFile::new().unwrap();
    for (path, words) in
        [(empty.path(), "no certificate"), ("/no/such/file".as_ref(), "No such file")]
    {
        let backend = backend_at("https://127.0.0.1:9", &format!("ca_file = {path:?}"));
        let text = backend.location().unwrap_err().to_string();
        assert!(text.contains("ca_file") && text.contains(words), "{text}");
    }
}

#[tokio::test]
async fn probing_a_folder_leaves_nothing_and_creates_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let folder = |path: &std::path::Path| {
        Backend::from_argument(path.to_str().unwrap(), "d", None, None).unwrap()
    };
    folder(dir.path()).probe().await.unwrap();
    assert!(failure(folder(&dir.path().join("absent"))).await.contains("is its disk mounted?"));
    assert_eq!(dir.path().read_dir().unwrap().count(), 0);
}
