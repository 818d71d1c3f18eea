//! Stored bytes may be anything. No parser panics, or allocates what a length merely claims.

mod checks;
mod mutate;

use checks::{BACKEND, VOLUME};
use mendfs_stripe::format::{Claim, FormatError, Key, Label, VERSION, checksum, envelope};
use mendfs_stripe::{Epoch, Geometry, Position, StripeId};
use mutate::hammer;

fn labels() -> impl Iterator<Item = Label> {
    let label =
        |geometry| Label { volume: VOLUME, geometry, created: 1, required_features: vec![] };
    Geometry::supported().map(label)
}

#[test]
fn keys() {
    let (epoch, seq) = (Epoch(u32::MAX), 5000);
    let keys = [
        Key::Label(VOLUME, BACKEND),
        Key::Claim(Claim { epoch, nonce: u64::MAX }),
        Key::Record(Position { epoch, seq }),
        Key::Checkpoint(Position { epoch, seq }, 12),
        Key::Shard(StripeId { epoch, seq }, 3),
    ];
    assert_eq!(keys.map(|key| Key::parse(&key.to_string())), keys.map(Some));
    hammer(&keys.map(|key| key.to_string().into_bytes()), 20_000, 4096, checks::key);
}

#[test]
fn envelopes() {
    let samples = [Vec::new(), envelope::seal(VOLUME, "name", b"body").to_vec()];
    hammer(&samples, 10_000, 4096, checks::envelope);
}

#[test]
fn label_bodies() {
    let name = Key::Label(VOLUME, BACKEND).to_string();
    let body = |label: Label| envelope::open(VOLUME, &name, &label.encode(BACKEND)).unwrap().into();
    hammer(&labels().map(body).collect::<Vec<_>>(), 20_000, 16 << 10, checks::label);
}

#[test]
fn shards() {
    let mut rng = fastrand::Rng::with_seed(0);
    let mut sample = |len| std::iter::repeat_with(|| rng.u8(..)).take(len).collect();
    let samples: Vec<Vec<u8>> = (0..200).map(|at| sample(7 + at * at)).collect();
    hammer(&samples, 3000, 1 << 20, checks::shard);
}

#[test]
fn a_later_version_is_told_from_rot_and_named() {
    let covered = [b"mendfs".as_slice(), &(VERSION + 1).to_le_bytes(), b"body"].concat();
    let sum = checksum(&[&VOLUME.0, b"name", &covered]).to_le_bytes();
    let named = FormatError::Unknown(format!("format version {}", VERSION + 1));
    assert_eq!(envelope::open(VOLUME, "name", &[&covered[..], &sum].concat()), Err(named));
}

#[test]
fn a_required_feature_is_named() {
    let label = Label { required_features: vec!["encryption".into()], ..labels().next().unwrap() };
    let named = FormatError::Unknown("the feature \"encryption\"".into());
    assert_eq!(Label::decode(VOLUME, BACKEND, &label.encode(BACKEND)), Err(named));
}
