//! Losses of single symbols, in more shards than the code has parities.

use mendfs_code::{Code, Geometry, Kind, ShardSet, Symbol};

use crate::stripe::{Stripe, set, whole};

fn code(data: usize, parity: usize, kind: Kind) -> Code {
    Code::new(Geometry::new(data, parity, kind).unwrap())
}

/// The symbols that come back, once their bytes are seen to be right.
fn salvaged(code: &Code, lost: &[Symbol]) -> Vec<Symbol> {
    let plan = code.salvage_plan(lost).unwrap();
    assert!(plan.inputs().iter().all(|input| !lost.contains(input)), "{lost:?}");
    if !plan.outputs().is_empty() {
        Stripe::random(code, 40).check(&plan, ShardSet::all(code.geometry().shards()));
    }
    plan.outputs().to_vec()
}

#[test]
fn whatever_lies_within_r_shards_comes_back_and_whatever_comes_back_is_right() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (k, r) in [(2, 1), (2, 2), (4, 2), (6, 3), (8, 4)] {
        for kind in [Kind::Base, Kind::Layered] {
            let code = code(k, r, kind);
            for shards in (1..=k + r).chain([r, r + 1]) {
                let touched = rng.choose_multiple(0..k + r, shards).into_iter().collect();
                let (mut lost, share) = (whole(code.geometry(), touched), rng.u8(..));
                lost.retain(|_| rng.u8(..) <= share);
                let back = salvaged(&code, &lost);
                lost.retain(|symbol| symbol.shard < k);
                assert!(shards > r || back == lost, "{} lost {lost:?}", code.geometry());
            }
        }
    }
}

#[test]
fn a_different_symbol_of_every_data_shard_comes_back() {
    for code in [code(4, 2, Kind::Base), code(4, 2, Kind::Layered), code(16, 2, Kind::Base)] {
        let shards = 0..code.geometry().data();
        let lost: Vec<_> = shards.map(|shard| Symbol { shard, position: shard }).collect();
        assert_eq!(salvaged(&code, &lost), lost);
    }
}

#[test]
fn with_r_shards_gone_one_more_symbol_costs_a_few_and_not_all() {
    let code = code(12, 4, Kind::Base);
    let mut lost = whole(code.geometry(), set(&[0, 3, 6, 9]));
    lost.push(Symbol { shard: 1, position: 5 });
    assert!((1..lost.len()).contains(&salvaged(&code, &lost).len()));
}

#[test]
fn a_symbol_that_the_geometry_lacks_is_refused() {
    let code = code(4, 2, Kind::Base);
    assert!(code.salvage_plan(&[Symbol { shard: 6, position: 0 }]).is_err());
    assert!(code.salvage_plan(&[Symbol { shard: 0, position: 4 }]).is_err());
}
