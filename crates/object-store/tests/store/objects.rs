//! Keys, attributes and uploads, beyond what the conformance suite asks.

use object_store::path::Path;
use object_store::{Attribute, Attributes, Error, ObjectStore, ObjectStoreExt};

use crate::pool::{MIB, Pool, get, keys, noise, put};

#[tokio::test]
async fn a_key_that_cannot_be_a_file_is_refused_and_changes_nothing() {
    let (_pool, store) = Pool::with_store().await;
    put(&store, "dir/file", "kept").await;
    let too_long = format!("new/{}", "n".repeat(256));
    for (key, reason) in [
        ("dir", "\"dir\" is a directory"),
        ("dir/file/below/further", "\"dir/file\" is a file"),
        (&too_long, "255 bytes"),
        ("", "255 bytes"),
    ] {
        let (source, key) = ("dir/file".into(), Path::from(key));
        let errors = [
            store.put(&key, "x".into()).await.unwrap_err(),
            store.put_multipart(&key).await.unwrap_err(),
            store.copy(&source, &key).await.unwrap_err(),
            store.rename(&source, &key).await.unwrap_err(),
        ];
        for error in errors {
            assert!(error.to_string().contains(reason), "{error}");
        }
        assert!(matches!(store.get(&key).await, Err(Error::NotFound { .. })));
        store.delete(&key).await.unwrap();
    }
    assert_eq!(keys(&store).await, ["dir/file"]);
    assert_eq!(get(&store, "dir/file").await, "kept");
    put(&store, "new", "no directory was left in its way").await;
}

#[tokio::test]
async fn an_emptied_prefix_is_free_to_be_a_key() {
    let (_pool, store) = Pool::with_store().await;
    put(&store, "a/b/c", "x").await;
    store.rename(&"a/b/c".into(), &"d/e".into()).await.unwrap();
    store.delete(&"d/e".into()).await.unwrap();
    put(&store, "a", "x").await;
    put(&store, "d", "x").await;
    assert_eq!(keys(&store).await, ["a", "d"]);
}

#[tokio::test]
async fn copying_or_renaming_onto_itself_keeps_the_object() {
    let (_pool, store) = Pool::with_store().await;
    let key = "a/key".into();
    put(&store, "a/key", "value").await;
    store.copy(&key, &key).await.unwrap();
    store.rename(&key, &key).await.unwrap();
    assert!(matches!(
        store.rename_if_not_exists(&key, &key).await,
        Err(Error::AlreadyExists { .. })
    ));
    assert_eq!(get(&store, "a/key").await, "value");
}

#[tokio::test]
async fn attributes_go_with_a_copy_and_end_with_the_object() {
    let (_pool, store) = Pool::with_store().await;
    let attributes = Attributes::from_iter([
        (Attribute::ContentType, "text/plain"),
        (Attribute::StorageClass, "cold"),
        (Attribute::Metadata("content-type".into()), "größer"),
    ]);
    let of = async |key: &str| store.get(&key.into()).await.unwrap().attributes;
    store.put_opts(&"a".into(), "x".into(), attributes.clone().into()).await.unwrap();
    store.copy(&"a".into(), &"b".into()).await.unwrap();
    store.rename(&"b".into(), &"c".into()).await.unwrap();
    assert_eq!(of("c").await, attributes);
    put(&store, "a", "y").await;
    assert!(of("a").await.is_empty());

    let oversized = Attributes::from_iter([(Attribute::Metadata("k".repeat(300).into()), "v")]);
    assert!(store.put_opts(&"a".into(), "z".into(), oversized.into()).await.is_err());
    assert_eq!(get(&store, "a").await, "y");
}

#[tokio::test]
async fn an_upload_with_a_missing_part_cannot_be_completed() {
    let (_pool, store) = Pool::with_store().await;
    let mut upload = store.put_multipart(&"key".into()).await.unwrap();
    let late = upload.put_part("first ".into());
    upload.put_part("second".into()).await.unwrap();
    assert!(upload.complete().await.is_err());
    assert!(keys(&store).await.is_empty());

    late.await.unwrap();
    upload.complete().await.unwrap();
    assert!(upload.put_part("third".into()).await.is_err());
    assert_eq!(get(&store, "key").await, "first second");
}

#[tokio::test]
async fn a_get_finishes_the_revision_that_it_began() {
    let (_pool, store) = Pool::with_store().await;
    put(&store, "key", noise(1, 20 * MIB)).await;
    let begun = store.get(&"key".into()).await.unwrap();
    put(&store, "key", "newer").await;
    store.gc().await.unwrap();
    assert!(begun.bytes().await.unwrap() == noise(1, 20 * MIB));
}
