//! Many small files.

use std::time::Duration;

use fastrand::Rng;
use mendfs_volume::Volume;

use crate::{Far, File, KIB, MIB};

/// Files of 1 to 16 KiB, written in one go.
async fn tree(far: &Far, count: u64) -> (Volume, Vec<File>) {
    let (volume, mut rng, mut files) = (far.open().await, Rng::with_seed(count), Vec::new());
    for seed in 0..count {
        files.push(File::put(&volume, seed, rng.usize(KIB..=16 * KIB)).await);
    }
    (far.reopen(volume).await, files)
}

async fn check_all(volume: &Volume, files: &[&File]) -> usize {
    for file in files {
        file.check(volume).await;
    }
    files.iter().map(|file| file.bytes.len()).sum()
}

#[tokio::test(start_paused = true)]
async fn files_written_together_are_read_in_few_requests_in_any_order() {
    let far = Far::new().await;
    let (mut volume, files) = tree(&far, 500).await;
    let written: Vec<_> = files.iter().collect();
    let mut orders = vec![("as written", written.clone())];
    orders.push(("backwards", files.iter().rev().collect()));
    for seed in 0..4 {
        let (mut rng, mut all, mut folders) =
            (Rng::with_seed(seed), written.clone(), written.clone());
        rng.shuffle(&mut all);
        folders.chunks_mut(50).for_each(|folder| rng.shuffle(folder));
        orders.extend([("shuffled", all), ("shuffled in each folder", folders)]);
    }
    for (name, order) in orders {
        let bytes = check_all(&volume, &order).await;
        far.assert_cost(name, bytes, 40, 120).await;
        volume = far.reopen(volume).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_part_of_a_larger_tree_brings_little_of_the_rest() {
    let far = Far::new().await;
    let (mut volume, files) = tree(&far, 3000).await;
    for first in [0, 333, 1000, 1700, 2222] {
        let bytes = check_all(&volume, &Vec::from_iter(&files[first..first + 500])).await;
        far.assert_cost("500 of 3,000", bytes, 40, 150).await;
        volume = far.reopen(volume).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_file_read_alone_brings_no_other() {
    let far = Far::new().await;
    let (volume, files) = tree(&far, 1000).await;
    check_all(&volume, &Vec::from_iter(&files[..300])).await;
    for file in files[500..].iter().step_by(50) {
        tokio::time::sleep(Duration::from_secs(10)).await;
        far.take().await;
        file.check(&volume).await;
        let fetched = far.take().await;
        assert!((1..=48 * KIB).contains(&fetched.bytes), "{fetched:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn guessing_stops_where_it_does_not_pay() {
    let mut far = Far::new().await;
    far.options.memory_bytes = 32 * MIB as u64;
    let (volume, files) = tree(&far, 8000).await;
    let mut sample: Vec<_> = files.iter().collect();
    Rng::with_seed(1).shuffle(&mut sample);
    check_all(&volume, &sample[..500]).await;
    far.take().await;
    // Each alone would cost three times its bytes, in whole blocks.
    let bytes = check_all(&volume, &sample[500..1500]).await;
    far.assert_cost("a random sample", bytes, 1100, 500).await;
}
