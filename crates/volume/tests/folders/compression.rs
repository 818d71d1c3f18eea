//! Compression, alone and under encryption.

use mendfs_volume::{Geometry, Health, Kind, ReadAhead, Volume};

use crate::vault::{Vault, text};
use crate::{Rig, assert_sound, delete, get, noise, put};

async fn open(rig: &Rig, compression: bool) -> Volume {
    let mut options = rig.options();
    options.compression = compression;
    Volume::open(rig.locations(), options).await.unwrap()
}

/// A plain volume and an encrypted one, both compressing.
async fn both() -> [(Rig, Volume); 2] {
    let (rig, vault) = (Rig::standard().await, Vault::new().await);
    let mut options = vault.options();
    options.compression = true;
    let encrypted = Volume::open(vault.locations(), options).await.unwrap();
    let plain = open(&rig, true).await;
    [(rig, plain), (vault.rig, encrypted)]
}

/// Of the data shards.
fn stored_bytes(rig: &Rig) -> f64 {
    (0..6).map(|at| rig.stored_bytes(&format!("b{at}/shards"))).sum::<u64>() as f64 / 1.5
}

fn fetched_bytes(volume: &Volume) -> u64 {
    volume.status().backends.iter().map(|backend| backend.read_bytes).sum()
}

/// Runs of text, of noise, of zeros, and of bytes that shrink by a quarter or by half.
fn mixture(seed: u64, len: usize) -> Vec<u8> {
    let (mut rng, mut bytes, text) = (fastrand::Rng::with_seed(seed), Vec::new(), text());
    while bytes.len() < len {
        let run = rng.usize(1..150_000);
        match rng.u8(..5) {
            0 => bytes.extend(&text[rng.usize(..text.len() - run)..][..run]),
            1 => bytes.resize(bytes.len() + run, 0),
            kind => {
                let mask = [0xff, 0x3f, 0x0f][usize::from(kind) - 2];
                bytes.extend(noise(rng.u64(..), run).iter().map(|byte| byte & mask));
            }
        }
    }
    bytes.truncate(len);
    bytes
}

#[tokio::test]
async fn source_text_shrinks_and_noise_does_not_grow() {
    for (rig, volume) in both().await {
        let text = text();
        put(&volume, "text", &text).await;
        volume.inspect(b"text").await.unwrap();
        let (for_text, status) = (stored_bytes(&rig), volume.status());
        let share = for_text / text.len() as f64;
        assert!(share < 0.36, "text takes {share}");
        assert!((status.compression_ratio.unwrap() * share - 1.0).abs() < 0.05, "{status:?}");
        assert!((status.space.used_bytes as f64 / for_text - 1.0).abs() < 0.05);

        put(&volume, "noise", &noise(1, 5_000_000)).await;
        volume.inspect(b"noise").await.unwrap();
        let for_noise = (stored_bytes(&rig) - for_text) / 5e6;
        println!("text takes {share:.3} of its size, and noise {for_noise:.4}");
        assert!(for_noise < 1.01, "noise takes {for_noise}");
        assert!(get(&volume, "text").await.unwrap() == text);
    }
}

#[tokio::test]
async fn a_cold_small_read_fetches_at_most_four_blocks() {
    for (_rig, volume) in both().await {
        let bytes = mixture(2, 3_000_000);
        let ino = put(&volume, "mixed", &bytes).await;
        volume.inspect(b"mixed").await.unwrap();
        // Each lies across the end of a frame. They go backwards, so that none looks like a stream.
        for at in (16 << 10..bytes.len() - 4096).step_by(16 << 10).map(|end| end - 1500).rev() {
            let before = fetched_bytes(&volume);
            let read = volume.read(ino, at as u64, 4096, &ReadAhead::default()).await.unwrap();
            assert!(read == bytes[at..at + 4096]);
            let fetched = fetched_bytes(&volume) - before;
            assert!(fetched <= 64 << 10, "{fetched} bytes for a read at {at}");
        }
    }
}

#[tokio::test]
async fn it_may_be_switched_at_any_time() {
    let rig = Rig::new(2, 2, Kind::Layered, 4).await;
    let sizes = [1, 16_384, 32_769, 2_500_000];
    for (at, size) in sizes.into_iter().enumerate() {
        let volume = open(&rig, at % 2 == 1).await;
        put(&volume, &at.to_string(), &mixture(at as u64, size)).await;
        volume.close().await.unwrap();
    }
    let volume = open(&rig, false).await;
    assert_eq!(volume.geometry(), Geometry::new(2, 2, Kind::Layered).unwrap());
    assert!(volume.status().compression_ratio.unwrap() > 1.2);
    delete(&volume, "0").await;
    volume.gc().await.unwrap();
    for (at, size) in sizes.into_iter().enumerate().skip(1) {
        assert!(get(&volume, &at.to_string()).await.unwrap() == mixture(at as u64, size));
    }
    assert_sound(&volume).await;
}

#[tokio::test]
async fn a_loss_names_the_bytes_that_the_lost_frames_held_and_the_rest_is_saved() {
    for (rig, volume) in both().await {
        let bytes = mixture(3, 1_900_000);
        let ino = put(&volume, "mixed", &bytes).await;
        for shard in [1, 4, 5] {
            std::fs::remove_file(&rig.shards(&volume, "mixed").await[0][shard]).unwrap();
        }
        let report = volume.scrub(true).await.unwrap();
        assert_eq!((report.health, report.lost_ranges.len()), (Health::DataLost, 1));
        let (start, lost) = (report.lost_ranges[0].offset, report.lost_ranges[0].bytes);
        assert!(lost < 900_000, "{lost} bytes are lost");
        let read = async |at: u64, len| volume.read(ino, at, len, &ReadAhead::default()).await;
        assert!(read(0, start as usize).await.unwrap() == bytes[..start as usize]);
        assert!(read(start + lost, 1 << 21).await.unwrap() == bytes[(start + lost) as usize..]);
        assert!(read(start, 1).await.is_err() && read(start + lost - 1, 1).await.is_err());
    }
}
