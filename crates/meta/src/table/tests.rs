use std::collections::BTreeMap;

use super::*;

fn pair(entry: Entry) -> (Vec<u8>, Vec<u8>) {
    (entry.key().to_vec(), entry.value().to_vec())
}

#[test]
fn it_matches_a_map_through_splits_evictions_and_reopens() {
    for (seed, memory_bytes) in [(0, 0), (1, 64 << 10), (2, 1 << 20), (3, 64 << 20)] {
        let (folder, mut rng) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(seed));
        let keys = (seed % 2 == 1).then(|| Arc::new(Keys::generate().unwrap()));
        let mut model = BTreeMap::<Vec<u8>, Vec<u8>>::new();
        let owned = |(key, value): (&Vec<u8>, &Vec<u8>)| (key.clone(), value.clone());
        Table::create(folder.path(), memory_bytes, keys.clone()).unwrap().close().unwrap();
        // The table fills, empties, and fills again.
        for puts_in_ten in [9, 5, 0, 8] {
            let mut table = Table::reopen(folder.path(), memory_bytes, keys.clone()).unwrap();
            assert!(table.from(b"").map(|row| pair(row.unwrap())).eq(model.iter().map(owned)));
            for _ in 0..2500 {
                let mut key: Vec<u8> =
                    (0..rng.usize(..7)).map(|_| [0, 1, 2, 254, 255][rng.usize(..5)]).collect();
                assert_eq!(
                    table.get(&key).unwrap().map(|row| pair(row).1).as_ref(),
                    model.get(&key)
                );
                let floor = model.range(..=key.clone()).next_back().map(owned);
                assert_eq!(table.at_or_before(&key).unwrap().map(pair), floor);
                let rows = table.from(&key).map(|row| pair(row.unwrap())).take(20);
                assert!(rows.eq(model.range(key.clone()..).map(owned).take(20)), "seed {seed}");

                let most = if rng.u8(..50) == 0 { 40_000 } else { 600 };
                let value =
                    (rng.u8(..10) < puts_in_ten).then(|| vec![rng.u8(..); rng.usize(..most)]);
                let old = match &value {
                    Some(value) => model.insert(key.clone(), value.clone()),
                    None => {
                        key = floor.map_or(key, |(present, _)| present);
                        model.remove(&key)
                    }
                };
                assert_eq!(table.set(&key, value.as_deref()).unwrap(), old, "seed {seed}");
            }
            table.close().unwrap();
        }
    }
}

#[test]
fn changed_rows_do_not_stay_in_memory() {
    const MEMORY_BYTES: usize = 1 << 20;
    let folder = tempfile::tempdir().unwrap();
    let mut table = Table::create(folder.path(), MEMORY_BYTES, None).unwrap();
    let mut pages = Vec::new();
    for row in 0..100_000u32 {
        table.set(&row.to_be_bytes(), Some(&[7; 100])).unwrap();
        let page = table.page(&row.saturating_sub(1000).to_be_bytes()).unwrap();
        pages.extend((row > 1000).then(|| Arc::downgrade(&page)));
    }
    pages.dedup_by(|a, b| a.ptr_eq(b));
    let held: usize = pages.iter().filter_map(|p| p.upgrade()).map(|p| p.memory_bytes()).sum();
    assert!((1..=MEMORY_BYTES).contains(&held), "{held}");
    assert_eq!(table.from(b"").count(), 100_000);
}

/// How many pages the table has, and the memory that they take.
fn footprint(table: &Table) -> (usize, usize) {
    let next = |page: &Arc<Page>| Some(table.page(page.end.as_ref()?).unwrap());
    let pages = std::iter::successors(Some(table.page(b"").unwrap()), next);
    pages.fold((0, 0), |(count, bytes), page| (count + 1, bytes + page.memory_bytes()))
}

#[test]
fn pages_and_their_memory_follow_the_rows_that_are_left() {
    let rising = Vec::from_iter(0..20_000u32);
    let (falling, mut shuffled) = (rising.iter().rev().copied().collect(), rising.clone());
    fastrand::Rng::with_seed(0).shuffle(&mut shuffled);
    for (order, remains) in [(rising.clone(), None), (falling, None), (shuffled, Some(&[][..]))] {
        let folder = tempfile::tempdir().unwrap();
        let mut table = Table::create(folder.path(), 64 << 20, None).unwrap();
        for row in &rising {
            table.set(&row.to_be_bytes(), Some(&[7; 200])).unwrap();
        }
        let (full_pages, full_bytes) = footprint(&table);
        for row in order.into_iter().filter(|row| row % 40 != 0) {
            table.set(&row.to_be_bytes(), remains).unwrap();
        }
        let (pages, bytes) = footprint(&table);
        assert!(pages < full_pages / 8, "{pages} of {full_pages} pages");
        assert!(bytes < full_bytes / 6, "{bytes} of {full_bytes} bytes");
    }
}

#[test]
fn a_large_row_gives_its_memory_back() {
    for remains in [None, Some(&b"small"[..])] {
        let folder = tempfile::tempdir().unwrap();
        let mut table = Table::create(folder.path(), 64 << 20, None).unwrap();
        table.set(b"key", Some(&[7; 256 << 10])).unwrap();
        table.set(b"key", remains).unwrap();
        assert!(footprint(&table).1 < 1 << 10, "{:?}", footprint(&table));
    }
}

#[test]
fn a_folder_that_holds_no_closed_table_does_not_open_as_an_empty_one() {
    let folder = tempfile::tempdir().unwrap();
    assert!(Table::reopen(folder.path(), 0, None).is_err());
    let _unclosed = Table::create(folder.path(), 0, None).unwrap();
    assert!(Table::reopen(folder.path(), 0, None).is_err());
}

#[test]
fn an_older_state_of_sled_gives_errors_and_never_old_rows() {
    let [old, new] = [b"old", b"new"].map(|value| {
        let folder = tempfile::tempdir().unwrap();
        let mut table = Table::create(folder.path(), 0, None).unwrap();
        table.set(b"key", Some(value)).unwrap();
        table.close().unwrap();
        folder
    });
    std::fs::copy(old.path().join("closed/db"), new.path().join("closed/db")).unwrap();
    assert!(Table::reopen(new.path(), 0, None).unwrap().get(b"key").is_err());
}
