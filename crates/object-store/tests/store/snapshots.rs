//! One consistent view of the objects, while the writer goes on.

use futures::TryStreamExt;
use object_store::{Error, ObjectStoreExt};

use crate::pool::{MIB, Pool, keys, noise, put};

#[tokio::test(flavor = "multi_thread")]
async fn a_snapshot_is_a_store_that_does_not_change() {
    let (pool, writer) = Pool::with_store().await;
    let e_tag = put(&writer, "table/part", noise(1, MIB)).await.e_tag;
    put(&writer, "table/gone", "deleted later").await;
    writer.create_snapshot("query").await.unwrap();
    put(&writer, "table/part", noise(2, MIB)).await;
    put(&writer, "table/new", "added later").await;
    writer.delete(&"table/gone".into()).await.unwrap();
    writer.gc().await.unwrap();
    assert_eq!(keys(&writer).await, ["table/new", "table/part"]);

    let follower = pool.elsewhere().follow().await.unwrap();
    let (part, new) = ("table/part".into(), "new".into());
    for store in [&writer, &follower] {
        let listed = store.snapshots().await.unwrap();
        assert_eq!((&*listed[0].name, listed[0].exclusive_bytes), ("query", MIB as u64 + 13));
        let view = store.open_snapshot("query").unwrap();
        let objects: Vec<_> = view.list(None).try_collect().await.unwrap();
        let listed: Vec<_> = objects.iter().map(|object| object.location.as_ref()).collect();
        assert_eq!((listed, &objects[1].e_tag), (vec!["table/gone", "table/part"], &e_tag));
        assert_eq!(view.get(&part).await.unwrap().bytes().await.unwrap(), noise(1, MIB));
        let refusals = [
            view.put(&new, "x".into()).await.map(drop),
            view.put_multipart(&new).await.map(drop),
            view.copy(&part, &new).await,
            view.rename(&part, &new).await,
            view.delete(&part).await,
        ];
        for refusal in refusals {
            assert!(matches!(refusal, Err(Error::PermissionDenied { .. })), "{refusal:?}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deleted_snapshot_gives_errors_and_never_looks_empty() {
    let (_pool, store) = Pool::with_store().await;
    put(&store, "key", "value").await;
    store.create_snapshot("s").await.unwrap();
    let view = store.open_snapshot("s").unwrap();
    store.delete_snapshot("s").await.unwrap();
    assert!(matches!(store.open_snapshot("s"), Err(Error::NotFound { .. })));
    store.create_snapshot("s").await.unwrap();
    let errors =
        [view.list(None).try_next().await.map(drop), view.head(&"key".into()).await.map(drop)];
    for error in errors.map(Result::unwrap_err) {
        assert!(error.to_string().contains("has been deleted"), "{error}");
    }
}
