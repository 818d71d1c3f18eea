//! Listings against object_store's own in-memory store.

use futures::future::join_all;
use futures::{StreamExt, TryStreamExt};
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};

use crate::pool::{Pool, put};

/// Few letters, on both sides of the slash, so that names are often prefixes of each other.
fn random_key(rng: &mut fastrand::Rng, parts: usize) -> Path {
    let mut name =
        || (0..rng.usize(1..4)).map(|_| ['!', '-', '0', 'é'][rng.usize(..4)]).collect::<String>();
    Path::parse((0..parts).map(|_| name()).collect::<Vec<_>>().join("/")).unwrap()
}

fn locations(objects: Vec<ObjectMeta>) -> Vec<Path> {
    objects.into_iter().map(|meta| meta.location).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn listings_match_a_flat_sorted_store() {
    let (_pool, store) = Pool::with_store().await;
    let model = InMemory::new();
    let mut rng = fastrand::Rng::with_seed(7);
    let wanted: Vec<_> =
        (0..1500).map(|n| random_key(&mut rng, if n % 60 == 0 { 1 } else { 2 + n % 2 })).collect();
    let results = join_all(wanted.iter().map(|key| store.put(key, "x".into()))).await;
    for (key, result) in wanted.iter().zip(results) {
        match result {
            Ok(_) => drop(model.put(key, "x".into()).await.unwrap()),
            Err(error) => assert!(error.to_string().contains("of that name"), "{error}"),
        }
    }
    assert!(model.list(None).count().await > 500);

    for (round, key) in wanted.iter().enumerate().take(300) {
        let prefix = random_key(&mut rng, round % 3);
        let offset = match round % 4 {
            0 => key.clone(),
            1 => prefix.parts().chain(random_key(&mut rng, 1).parts()).collect(),
            _ => random_key(&mut rng, round % 5),
        };
        let mut seen = Vec::new();
        for store in [&store as &dyn ObjectStore, &model] {
            let deep = store.list_with_offset(Some(&prefix), &offset).try_collect().await.unwrap();
            let shallow = store.list_with_delimiter(Some(&prefix)).await.unwrap();
            seen.push((locations(deep), locations(shallow.objects), shallow.common_prefixes));
        }
        assert_eq!(seen[0], seen[1], "prefix {prefix:?}, offset {offset:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_is_replaced_during_a_listing_appears_once() {
    let (_pool, store) = Pool::with_store().await;
    let keys: Vec<_> = (0..700).map(|n| format!("dir/{n:04}")).collect();
    let put_all = async || join_all(keys.iter().map(|key| put(&store, key, "x"))).await;
    put_all().await;

    let (mut listing, mut seen) = (store.list(None), Vec::new());
    while let Some(meta) = listing.try_next().await.unwrap() {
        if seen.len() % 200 == 0 {
            put_all().await;
        }
        seen.push(meta.location.to_string());
    }
    assert_eq!(seen, keys);
}
