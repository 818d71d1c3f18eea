//! pjdfstest and fsx.

use std::fs;
use std::path::Path;

use mendfs_integration::{Running, TestVolume, data, run, scaled, tool};

use crate::mounted;

const PJDFSTEST_CONFIG: &str = r#"
[features]
posix_fallocate = {}
utime_now = {}
utimensat = {}
rename_ctime = {}
[settings]
naptime = 0.01
allow_remount = false
expected_failures = []
[dummy_auth]
entries = [["nobody", "nogroup"], ["daemon", "daemon"]]
"#;

/// What passes on ext4, less `link_count_max`: glibc knows no LINK_MAX for FUSE, so it skips itself. `names` has its like.
const PJDFSTEST_PASSES: usize = 382;

#[test]
fn pjdfstest_fails_nothing() {
    let volume = mounted();
    let config = volume.root().join("pjdfstest.toml");
    fs::write(&config, PJDFSTEST_CONFIG).unwrap();
    let outcome = run(tool("pjdfstest")
        .env("NO_COLOR", "1")
        .arg("-c")
        .arg(config)
        .arg("-p")
        .arg(volume.mountpoint()));
    let report = outcome.success().stdout;
    println!("{}", report.lines().last().unwrap());
    assert_eq!(
        report.lines().filter(|line| line.ends_with(" ok")).count(),
        PJDFSTEST_PASSES,
        "{report}"
    );
}

const FSX_CONFIG: &str = include_str!("../../fsx.toml");

fn start_fsx(volume: &TestVolume, seed: u32) -> Running {
    let config = volume.root().join("fsx.toml");
    fs::write(&config, FSX_CONFIG).unwrap();
    let mut fsx = tool("fsx");
    fsx.args(["-N", scaled("5000", "100000"), "-S", &seed.to_string()]).arg("-f").arg(config);
    Running::start(fsx.arg("-P").arg(volume.root()).arg(volume.path("fsx")))
}

/// fsx has checked what the kernel shows. The backends must hold the same.
fn assert_survives_remount(volume: &mut TestVolume, file: &Path) {
    let before = fs::read(file).unwrap();
    volume.remount();
    assert!(fs::read(file).unwrap() == before);
}

#[test]
fn fsx_runs_clean() {
    let mut volume = mounted();
    start_fsx(&volume, 1).wait().success();
    let file = volume.path("fsx");
    assert_survives_remount(&mut volume, &file);
    volume.run(&["fsck"]).success();
}

#[test]
fn fsx_runs_clean_compressed_encrypted_and_both() {
    let (compression, key) = ("compression = \"zstd\"", "encryption.key_command = \"echo key\"");
    for (seed, settings) in (3..).zip([[compression, ""], ["", key], [compression, key]]) {
        let mut volume = TestVolume::builder(4, 2).setting(&settings.join("\n")).init();
        volume.mount();
        start_fsx(&volume, seed).wait().success();
        let file = volume.path("fsx");
        assert_survives_remount(&mut volume, &file);
        volume.run(&["fsck"]).success();
    }
}

#[test]
fn fsx_runs_clean_with_a_backend_gone_and_the_collector_busy() {
    let mut volume = TestVolume::folders(4, 2);
    volume.backends[2].take_away();
    volume.mount();
    let mut fsx = start_fsx(&volume, 2);
    let (mut passes, mut freed_bytes) = (0, 0);
    while !fsx.has_ended() {
        // Closes the open stripe, so that fsx's bytes are read from shards, and leaves it mostly dead.
        data::write_file(&volume.path("ballast"), passes, 2 * data::MIB);
        fs::remove_file(volume.path("ballast")).unwrap();
        freed_bytes += volume.json(&["gc"])["freed_bytes"].as_u64().unwrap();
        passes += 1;
    }
    fsx.wait().success();
    println!("{passes} collections freed {freed_bytes} bytes meanwhile");
    assert!(freed_bytes > 0);
    assert_eq!(volume.health(), "degraded");
    let file = volume.path("fsx");
    assert_survives_remount(&mut volume, &file);
}
