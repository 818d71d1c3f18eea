//! The S3 client against a scripted server on loopback, for what real servers will not do on cue.
#![allow(clippy::unwrap_used)]

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use futures::TryStreamExt;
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
            let reply = format!(
                "HTTP/1.1 {status} -\r\nConnection: close\r\nETag: \"e\"\r\n{extra}Content-Length: {}\r\n\r\n{body}",
                body.len()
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

/// A bucket that works, and has room for one object.
fn honest() -> impl FnMut(&Request) -> Reply + Send {
    let (mut key, mut content) = (String::new(), String::new());
    move |request| match (&*request.method, request.headers.get("range")) {
        ("PUT", _) => {
            (key, content) = (request.target.replace("/pail/", ""), request.body.clone());
            (200, String::new(), String::new())
        }
        ("GET", Some(range)) => {
            let (first, last) = range["bytes=".len()..].split_once('-').unwrap();
            let header = format!("Content-Range: bytes {first}-{last}/{}\r\n", content.len());
            (206, header, content[first.parse().unwrap()..=last.parse().unwrap()].into())
        }
        ("GET", None) => listing(&[&key], None),
        _ => (204, String::new(), String::new()),
    }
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
    assert_eq!(*seen.lock().unwrap(), ["PUT", "GET", "GET", "DELETE"]);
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
        (418, "Teapot", "short and stout", "Teapot: short and stout"),
    ] {
        let backend = serve(move |_| refusal(status, code, message)).await;
        let store = backend.location().unwrap().object_store().clone();
        let error = store.put(&"key".into(), "x".into()).await.unwrap_err();
        let text = format!("{} {error} {error:?}", failure(backend).await);
        assert!(text.starts_with("backend far: put failed") && text.contains(words), "{text}");
        assert!(!text.contains("hush") && !text.contains(char::is_control), "{text}");
        assert_eq!(text.contains("kind: StorageFull"), words.contains("quota"), "{text}");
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
    let whole: Reply = (200, String::new(), "all of it".into());
    for (is_ranged, reply, words) in
        [(true, whole, "ignores Range"), (false, listing(&[], None), "list failed")]
    {
        let (deletes, mut bucket) = (Arc::new(Mutex::new(0)), honest());
        let count = deletes.clone();
        let backend = serve(move |request| {
            *count.lock().unwrap() += u32::from(request.method == "DELETE");
            let is_spoiled =
                request.method == "GET" && request.headers.contains_key("range") == is_ranged;
            if is_spoiled { reply.clone() } else { bucket(request) }
        });
        let text = failure(backend.await).await;
        assert!(text.contains(words), "{text}");
        assert_eq!(*deletes.lock().unwrap(), 1);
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
