//! How fast one core encodes, repairs and decodes from memory.
//!
//! `cargo bench -p mendfs-code` times the best kernel. Name kernels after `--` to time those.

#![allow(clippy::unwrap_used)]

mod harness;

use std::process::ExitCode;

use harness::{Mendfs, SHAPES, adjacent_loss, race, random_data, rate, spread_loss};
use mendfs_code::{Code, Geometry, Kernel, Kind};

fn main() -> ExitCode {
    let mut kernels = Vec::new();
    for name in std::env::args().skip(1).filter(|argument| !argument.starts_with("--")) {
        let Some(kernel) = Kernel::available().find(|kernel| kernel.name() == name) else {
            let available: Vec<_> = Kernel::available().collect();
            eprintln!("no kernel {name:?} on this processor; it has {available:?}");
            return ExitCode::FAILURE;
        };
        kernels.push(kernel);
    }
    if kernels.is_empty() {
        kernels.push(Kernel::best());
    }
    println!("GB/s on one core: of the stripe's data, but for repair of the shard rebuilt.");
    println!("A decode rebuilds r data shards, adjacent or spread over the groups.\n");
    println!("kernel       geometry      encode  repair  adjacent  spread");
    for kernel in kernels {
        for kind in [Kind::Base, Kind::Layered] {
            SHAPES.iter().for_each(|&(k, r)| measure(Geometry::new(k, r, kind).unwrap(), kernel));
        }
    }
    ExitCode::SUCCESS
}

fn measure(geometry: Geometry, kernel: Kernel) {
    let k = geometry.data();
    let data = random_data(geometry);
    let mut ours = Mendfs::new(Code::with_kernel(geometry, kernel), &data);
    let [encode] = race([&mut |stripe, _| ours.encode(stripe)]);
    let [repair] = race([&mut |stripe, verify| ours.repair(stripe, stripe % k, verify)]);
    let [adjacent, spread] = [adjacent_loss(geometry), spread_loss(geometry)].map(|lost| {
        let [seconds] = race([&mut |stripe, verify| ours.decode(stripe, lost, verify)]);
        rate(geometry, k, seconds)
    });
    let (encode, repair) = (rate(geometry, k, encode), rate(geometry, 1, repair));
    let geometry = geometry.to_string();
    println!("{kernel:12} {geometry:12} {encode:7.1} {repair:7.1} {adjacent:9.1} {spread:7.1}");
}
