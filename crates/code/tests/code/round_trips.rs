//! What was encoded comes back, at every supported geometry.

use fastrand::Rng;
use mendfs_code::{Code, Geometry, Kernel, Kind, ShardSet, Symbol};

use crate::stripe::{Stripe, set, whole};

/// Every loss of 1 to r shards, or a seeded sample of `limit`. `MENDFS_TEST_LONG=1` takes all.
fn losses(geometry: Geometry, limit: usize) -> Vec<ShardSet> {
    let mut losses: Vec<_> = (1..1 << geometry.shards())
        .map(ShardSet::from_bits)
        .filter(|lost| lost.len() <= geometry.parity())
        .collect();
    if !std::env::var("MENDFS_TEST_LONG").is_ok_and(|value| value == "1") {
        Rng::with_seed(1).shuffle(&mut losses);
        losses.truncate(limit);
    }
    losses
}

#[test]
fn any_k_shards_decode_the_rest() {
    for geometry in Geometry::supported() {
        let code = Code::new(geometry);
        let stripe = Stripe::random(&code, 67);
        // The limit covers every loss of 4+2 and 6+3.
        for lost in losses(geometry, 4096 / geometry.alpha()) {
            let mut shards = stripe.without(lost);
            code.decode(&mut shards).unwrap();
            assert!(shards == stripe.without(ShardSet::EMPTY), "{geometry} without {lost:?}");
        }
    }
}

#[test]
fn a_decode_reads_the_first_k_shards_and_yields_only_what_is_wanted() {
    let mut rng = Rng::with_seed(2);
    for geometry in Geometry::supported() {
        let code = Code::new(geometry);
        let stripe = Stripe::random(&code, 67);
        for lost in losses(geometry, 12) {
            let present = ShardSet::all(geometry.shards()) - lost;
            let wanted = lost & ShardSet::from_bits(rng.u32(..));
            let plan = code.decode_plan(present, wanted).unwrap();
            let sources = present.iter().take(geometry.data()).collect();
            assert_eq!(plan.inputs(), whole(geometry, sources));
            assert_eq!(plan.outputs(), whole(geometry, wanted));
            stripe.check(&plan, present);
        }
    }
}

#[test]
fn a_repair_reads_the_same_rth_part_of_every_helper() {
    for geometry in Geometry::supported() {
        let code = Code::new(geometry);
        let stripe = Stripe::random(&code, 67);
        for shard in 0..geometry.shards() {
            if geometry.kind() == Kind::Base && shard >= geometry.data() {
                assert!(code.repair_plan(shard).is_none());
                continue;
            }
            let plan = code.repair_plan(shard).unwrap();
            let helpers = ShardSet::all(geometry.shards()).without(shard);
            let runs = plan.runs(usize::from(shard == 0));
            assert!(helpers.iter().all(|helper| plan.runs(helper) == runs));
            assert_eq!(plan.inputs().len() * geometry.parity(), helpers.len() * geometry.alpha());
            assert_eq!(plan.outputs(), whole(geometry, set(&[shard])));
            stripe.check(&plan, helpers);
        }
    }
}

#[test]
fn a_data_symbol_costs_k_symbols_while_its_xor_parity_is_there() {
    for geometry in Geometry::supported() {
        let code = Code::new(geometry);
        let stripe = Stripe::random(&code, 5);
        let (k, shard) = (geometry.data(), geometry.data() / 2);
        for wanted in whole(geometry, set(&[shard])) {
            let xor_parity = match geometry.kind() {
                Kind::Base => k,
                Kind::Layered => k + wanted.position * geometry.parity() / geometry.alpha(),
            };
            let needed = ShardSet::all(k).with(xor_parity).without(shard);
            let row: Vec<_> = needed.iter().map(|shard| Symbol { shard, ..wanted }).collect();
            for present in [needed, ShardSet::all(geometry.shards()).without(shard)] {
                let plan = code.symbol_plan(present, wanted).unwrap();
                assert_eq!((plan.inputs(), plan.outputs()), (&row[..], &[wanted][..]));
                stripe.check(&plan, present);
            }
        }
    }
}

#[test]
fn a_symbol_plan_needs_every_symbol_that_it_reads() {
    let mut rng = Rng::with_seed(3);
    for geometry in Geometry::supported() {
        let code = Code::new(geometry);
        let stripe = Stripe::random(&code, 67);
        for lost in losses(geometry, 12) {
            let present = ShardSet::all(geometry.shards()) - lost;
            let wanted = rng.choice(whole(geometry, lost)).unwrap();
            let plan = code.symbol_plan(present, wanted).unwrap();
            stripe.check(&plan, present);

            // Input i is 1 at byte i alone, so byte i of the output is that input's factor.
            let count = plan.inputs().len();
            let mut impulse = vec![0; 2 * count];
            impulse[count] = 1;
            let inputs: Vec<_> = (0..count).map(|i| &impulse[count - i..][..count]).collect();
            let mut factors = vec![0; count];
            plan.run(&inputs, &mut [&mut factors]).unwrap();
            assert!(!factors.contains(&0), "{geometry}: {wanted:?} without {lost:?}");
        }
    }
}

#[test]
fn any_byte_range_of_any_shard_reads_back() {
    let mut rng = Rng::with_seed(4);
    for geometry in Geometry::supported().filter(|geometry| geometry.alpha() <= 27) {
        let code = Code::new(geometry);
        let stripe = Stripe::random(&code, 100);
        for lost in losses(geometry, 6) {
            let shards = stripe.without(lost);
            for (shard, expected) in stripe.shards.iter().enumerate() {
                let start = rng.usize(..=expected.len());
                let expected = &expected[start..rng.usize(start..=expected.len())];
                let mut output = vec![0xA5; expected.len()];
                code.read_range(&shards, shard, start, &mut output).unwrap();
                assert!(output == expected, "{geometry}: shard {shard} without {lost:?}");
            }
        }
    }
}

#[test]
fn every_kernel_agrees_with_the_portable_one_at_awkward_lengths() {
    let lengths = [0, 1, 15, 16, 17, 31, 33, 63, 64, 65, 127, 255, 256, 257, 4095, 4097, 16_449];
    for (k, r) in [(3, 1), (3, 2), (4, 3), (4, 4)] {
        for kind in [Kind::Base, Kind::Layered] {
            let geometry = Geometry::new(k, r, kind).unwrap();
            let portable = Code::with_kernel(geometry, Kernel::PORTABLE);
            let (lost, all) = (ShardSet::all(r), ShardSet::all(k + r));
            for symbol_bytes in lengths {
                let expected = Stripe::random(&portable, symbol_bytes);
                for kernel in Kernel::available() {
                    let code = Code::with_kernel(geometry, kernel);
                    let stripe = Stripe::random(&code, symbol_bytes);
                    assert!(stripe.shards == expected.shards, "{geometry} {kernel} {symbol_bytes}");
                    stripe.check(&code.repair_plan(1).unwrap(), all.without(1));
                    stripe.check(&code.decode_plan(all - lost, lost).unwrap(), all - lost);
                }
            }
        }
    }
}
