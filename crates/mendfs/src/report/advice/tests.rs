use mendfs_volume::{RepairTotals, Space};
use serde_json::json;

use super::*;

/// A healthy 2+1 volume.
fn status(backends: usize) -> Status {
    let backend = |i| {
        json!({
            "name": format!("b{i}"), "member_name": format!("b{i}"), "url": format!("/disk{i}"),
            "state": "online", "stored_bytes": 0, "missing_shards": 0, "read_errors": 0,
            "write_errors": 0, "checksum_errors": 0, "requests": 0, "read_bytes": 0,
            "written_bytes": 0,
        })
    };
    let space = Space { total_bytes: 1000, free_bytes: 1000, ..Space::default() };
    let status = json!({
        "health": "healthy", "volume": "v", "data": 2, "parity": 1, "code": "rs",
        "write_quorum": 3, "may_fail": 1, "space": space, "unsaved_bytes": 0,
        "commits": 0, "stripes": 1, "degraded_stripes": 0, "lost_files": [],
        "backends": Vec::from_iter((0..backends).map(backend)), "repaired": RepairTotals::default(),
    });
    serde_json::from_value(status).unwrap()
}

fn advice(status: &Status) -> Vec<Step> {
    steps(status, None, &Invocation("mendfs".into()))
}

fn commands(status: &Status) -> Vec<String> {
    advice(status).into_iter().map(|step| step.command).collect()
}

#[test]
fn an_unused_backend_with_a_members_name_is_an_interrupted_replace() {
    let mut status = status(4);
    (status.backends[3].state, status.backends[3].member_name) = (BackendState::Unused, None);
    assert_eq!(commands(&status), ["mendfs add b3 /disk3"]);
    (status.backends[0].name, status.backends[3].name) = ("b0.old".into(), "b0".into());
    assert_eq!(commands(&status), ["mendfs replace b0 /disk3"]);
}

#[test]
fn a_backend_too_full_to_repair_is_removed_or_replaced() {
    for (backends, command) in [(3, "mendfs replace b0 NEW_URL"), (4, "mendfs remove b0")] {
        let mut status = status(backends);
        status.health = Health::Degraded;
        let full = &mut status.backends[0];
        (full.state, full.missing_shards, full.too_full_to_mend) = (BackendState::Full, 1, true);
        assert_eq!(commands(&status), [command]);
        assert!(advice(&status)[0].why.contains("Free space"));
    }
}

#[test]
fn force_is_explained_and_never_ready_to_paste() {
    let status = Status { health: Health::Degraded, held_by: Some("nas".into()), ..status(3) };
    let why = &advice(&status)[0].why;
    assert!(why.contains("\"nas\"") && why.contains("--force"), "{why}");
    assert_eq!(commands(&status), ["mendfs scrub"]);
    assert!(!why.contains("unmount"), "{why}");
    let mounted = steps(&status, Some("/pool"), &Invocation("mendfs".into()));
    assert!(mounted[0].why.contains("unmount this mount"), "{}", mounted[0].why);
}

#[test]
fn a_replaced_disk_is_tried_before_lost_data_is_discarded() {
    let status = Status { health: Health::DataLost, lost_files: vec!["/a".into()], ..status(3) };
    assert!(advice(&status).iter().any(|step| step.why.contains("mendfs replace NAME OLD_URL")));
}

#[test]
fn a_collector_that_holds_back_is_named_with_the_way_out() {
    let status = Status { gc_hold: Some("records are missing".into()), ..status(3) };
    assert_eq!(commands(&status), ["mendfs gc --delete-unknown"]);
    assert!(advice(&status)[0].why.contains("records are missing"));
}

#[test]
fn a_replacement_that_has_yet_to_join_is_resumed_at_its_own_url() {
    let mut status = Status { health: Health::Degraded, ..status(3) };
    (status.backends[1].state, status.backends[1].waits_to_join) = (BackendState::Offline, true);
    assert_eq!(commands(&status), ["mendfs replace b1 /disk1"]);
}

#[test]
fn errors_lead_to_one_deep_scrub_and_then_to_replace_or_clear() {
    let mut status = status(3);
    (status.backends[2].checksum_errors, status.backends[2].last_error_at) = (2, Some(100));
    let all = ["mendfs scrub --deep", "mendfs replace b2 NEW_URL", "mendfs clear b2"];
    assert_eq!(commands(&status), all);
    status.last_deep_scrub = Some(100);
    assert_eq!(commands(&status), all[1..]);
}

#[test]
fn a_pool_that_is_nine_tenths_full_is_named_with_what_gc_would_free() {
    let mut status = status(3);
    status.space.free_bytes = 101;
    assert!(commands(&status).is_empty());
    (status.space.free_bytes, status.space.reclaimable_bytes) = (100, 300);
    assert_eq!(commands(&status), ["mendfs gc"]);
    assert!(advice(&status)[0].why.contains("90% full. To reclaim 300 B"));
}
