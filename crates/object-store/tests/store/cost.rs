//! What operations cost, counted at the backends.

use futures::future::join_all;
use object_store::{ObjectStore, ObjectStoreExt};

use crate::pool::{MIB, Pool, get, keys, noise, put};

#[tokio::test(flavor = "multi_thread")]
async fn a_small_read_of_a_large_object_fetches_little() {
    let (pool, store) = Pool::with_store().await;
    let (key, data) = ("large".into(), noise(1, 40 * MIB));
    put(&store, "large", data.clone()).await;
    store.close().await.unwrap();

    let store = pool.builder().follow().await.unwrap();
    let mut rng = fastrand::Rng::with_seed(2);
    let offsets = [0, 32 * 1024 - 1, MIB - 100, 4 * MIB - 100, 40 * MIB - 4096];
    let mut worst = 0;
    for offset in offsets.into_iter().chain((0..200).map(|_| rng.usize(..39 * MIB))) {
        let before = pool.total(|backend| &backend.fetched_bytes);
        let read = store.get_range(&key, offset as u64..offset as u64 + 4096).await.unwrap();
        assert_eq!(read, data[offset..offset + 4096]);
        worst = worst.max(pool.total(|backend| &backend.fetched_bytes) - before);
    }
    println!("the dearest 4 KiB read fetched {worst} bytes");
    assert!((4096..=64 * 1024).contains(&worst), "{worst} bytes");

    let ranges: Vec<_> = (0..8).map(|n| n * 500_000..n * 500_000 + 4096).collect();
    let before = pool.total(|backend| &backend.fetched_bytes);
    for (read, range) in store.get_ranges(&key, &ranges).await.unwrap().iter().zip(&ranges) {
        assert_eq!(read, &data[range.start as usize..range.end as usize]);
    }
    assert!(
        pool.total(|backend| &backend.fetched_bytes) - before <= 8 * 64 * 1024,
        "the gaps were fetched"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_puts_share_commits() {
    let (pool, store) = Pool::with_store().await;
    let before = pool.total(|backend| &backend.changes);
    let puts = (0..1000).map(|n| {
        let store = store.clone();
        tokio::spawn(async move { put(&store, &format!("small/{n}"), noise(n, 1000)).await })
    });
    assert!(join_all(puts).await.iter().all(Result::is_ok));
    let requests = (pool.total(|backend| &backend.changes) - before) / 6;
    println!("1,000 puts made {requests} requests to each backend");
    assert!(requests <= 200, "{requests} requests");

    let witness = pool.elsewhere().follow().await.unwrap();
    assert_eq!(keys(&witness).await.len(), 1000);
    assert_eq!(get(&witness, "small/999").await, noise(999, 1000));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_stores_nothing_and_outlives_its_source() {
    let (pool, store) = Pool::with_store().await;
    let data = noise(3, 20 * MIB);
    put(&store, "source", data.clone()).await;
    let before = pool.shard_bytes().await;
    store.copy(&"source".into(), &"deep/copy".into()).await.unwrap();
    assert!(pool.shard_bytes().await < before + MIB as u64);

    store.delete(&"source".into()).await.unwrap();
    store.gc().await.unwrap();
    assert_eq!(get(&store, "deep/copy").await, data);
    store.delete(&"deep/copy".into()).await.unwrap();
    store.gc().await.unwrap();
    assert_eq!(pool.shard_bytes().await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_abandoned_upload_leaves_nothing() {
    let (pool, store) = Pool::with_store().await;
    let mut upload = store.put_multipart(&"a/b".into()).await.unwrap();
    upload.put_part(noise(4, 20 * MIB).into()).await.unwrap();
    put(&store, "empty", "").await;
    assert!(pool.shard_bytes().await > 0);
    drop(upload);
    store.gc().await.unwrap();
    assert_eq!(pool.shard_bytes().await, 0);
    assert_eq!(keys(&store).await, ["empty"]);
}
