//! Every function of `object_store::integration` that takes a plain store. (`response_extensions` is not about stores:
//! it looks for a marker that its own HTTP connector adds.)

use std::sync::atomic::Ordering::SeqCst;

use futures::{StreamExt, TryStreamExt};
use mendfs_object_store::{Health, MendStore};
use object_store::integration::*;
use object_store::{Error, ObjectStore};

use crate::pool::{Pool, keys};

async fn conforms(store: &MendStore) {
    put_get_delete_list(store).await;
    put_get_attributes(store).await;
    get_opts(store).await;
    put_opts(store, true).await;
    list_uses_directories_correctly(store).await;
    list_with_delimiter(store).await;
    list_with_offset_exclusivity(store).await;
    assert!(matches!(get_nonexistent_object(store, None).await, Err(Error::NotFound { .. })));
    rename_and_copy(store).await;
    copy_if_not_exists(store).await;
    copy_rename_nonexistent_object(store).await;
    stream_get(store).await;
    multipart_race_condition(store, true).await;
    multipart_out_of_order(store).await;

    let all = store.list(None).map_ok(|meta| meta.location).boxed();
    store.delete_stream(all).try_collect::<Vec<_>>().await.unwrap();
    assert!(keys(store).await.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_healthy_volume_conforms() {
    let (_pool, store) = Pool::with_store().await;
    conforms(&store).await;
    assert!(matches!(store.status().health, Health::Healthy));
    store.close().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_volume_conforms_compressed_encrypted_and_both() {
    for (compressed, encrypted) in [(true, false), (false, true), (true, true)] {
        let pool = Pool::new();
        let builder = pool.builder().with_compression(compressed);
        let builder = if encrypted { builder.with_key("passphrase") } else { builder };
        let store = builder.create().await.unwrap();
        conforms(&store).await;
        let status = store.status();
        assert_eq!((status.compression_ratio.is_some(), status.encrypted), (compressed, encrypted));
        store.close().await.unwrap();
    }
}

/// Also on a runtime with one thread, which a caller may well have.
#[tokio::test]
async fn a_degraded_volume_conforms() {
    let (pool, store) = Pool::with_store().await;
    pool.backends[1].down.store(true, SeqCst);
    conforms(&store).await;
    assert!(matches!(store.status().health, Health::Degraded));
    store.close().await.unwrap();
}
