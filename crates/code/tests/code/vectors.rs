//! Known answers from an independent implementation. They pin the stored format.

use mendfs_code::{Code, Geometry, Kernel, ShardSet};
use serde_json::{Value, json};

use crate::stripe::Stripe;

fn cases() -> Vec<(Geometry, Value)> {
    let cases: Vec<Value> = serde_json::from_str(include_str!("vectors.json")).unwrap();
    assert_eq!(cases.len(), 22);
    let with_geometry = |case: Value| {
        let [k, r, alpha] = ["k", "r", "alpha"].map(|key| case[key].as_u64().unwrap() as usize);
        let geometry =
            Geometry::new(k, r, case["code"].as_str().unwrap().parse().unwrap()).unwrap();
        assert_eq!(geometry.alpha(), alpha);
        (geometry, case)
    };
    cases.into_iter().map(with_geometry).collect()
}

/// The case's shards with each symbol repeated, which is a codeword too.
fn shards(case: &Value, repeats: usize) -> Vec<Vec<u8>> {
    let symbol_bytes = case["symbol_bytes"].as_u64().unwrap() as usize;
    let shard = |hex: &Value| {
        let hex = hex.as_str().unwrap();
        let byte = |i| u8::from_str_radix(&hex[i..i + 2], 16).unwrap();
        let bytes: Vec<u8> = (0..hex.len()).step_by(2).map(byte).collect();
        bytes.chunks(symbol_bytes).flat_map(|symbol| symbol.repeat(repeats)).collect()
    };
    case["shards"].as_array().unwrap().iter().map(shard).collect()
}

#[test]
fn every_kernel_encodes_and_repairs_the_known_shards() {
    for (geometry, case) in cases() {
        for kernel in Kernel::available() {
            let code = Code::with_kernel(geometry, kernel);
            // As given, the symbols are shorter than a vector and would never reach the SIMD loops.
            for repeats in [1, 117] {
                let expected = shards(&case, repeats);
                let stripe = Stripe::encode(&code, &expected[..geometry.data()]);
                assert!(stripe.shards == expected, "{geometry} on {kernel}");
                for shard in 0..geometry.shards() {
                    if let Some(plan) = code.repair_plan(shard) {
                        stripe.check(&plan, ShardSet::all(geometry.shards()).without(shard));
                    }
                }
            }
        }
    }
}

#[test]
fn every_helper_sends_the_known_runs() {
    for (geometry, case) in cases() {
        let code = Code::new(geometry);
        for shard in 0..geometry.shards() {
            let plan = code.repair_plan(shard);
            for helper in ShardSet::all(geometry.shards()).without(shard).iter() {
                let runs: Option<Vec<_>> = plan
                    .as_ref()
                    .map(|plan| plan.runs(helper).iter().map(|run| [run.start, run.end]).collect());
                assert_eq!(json!(runs), case["repair_runs"][shard], "{geometry}, shard {shard}");
            }
        }
    }
}
