//! Two hosts that both want to write.

use std::fs::{self, File};

use mendfs_integration::data::{self, MIB};
use mendfs_integration::s3::Server;
use mendfs_integration::{Signal, TestVolume, is_mounted, scaled};

use crate::{assert_clean, assert_filled, fill};

#[test]
fn a_second_host_is_refused_until_the_first_has_left() {
    let mut first = TestVolume::folders(4, 2);
    let mut second = first.other_host();
    first.mount();
    fill(&first);
    second.try_mount(&[]).unwrap_err().exits(1).says("--force");
    second.run(&["gc"]).exits(1).says("--force");
    second.run(&["status"]).success();
    assert!(!is_mounted(&second.mountpoint()));
    data::write_file(&first.path("undisturbed"), 3, MIB);

    first.umount();
    second.mount();
    assert_filled(&second);
    data::assert_file(&second.path("undisturbed"), 3, MIB);
}

#[test]
fn a_mount_that_lacks_its_quorum_says_how_to_take_over_from_a_dead_host() {
    let mut old = TestVolume::folders(4, 2);
    old.mount();
    fill(&old);
    old.kill();
    old.backends[..2].iter().for_each(|backend| backend.wipe(""));

    let mut new = old.other_host();
    new.mount();
    let replace = ["replace", "b0", &old.backends[0].url(), "--force"];
    new.run(&["status"]).exits(3).says("unmount");
    new.run(&replace).exits(1).says("First unmount");
    new.umount();
    new.run(&replace).success();
    new.mount();
    assert_filled(&new);
    data::write_file(&new.path("written here"), 3, MIB);
}

#[test]
fn of_two_hosts_that_mount_at_once_at_most_one_writes() {
    let mut volume = TestVolume::folders(4, 2);
    let mut acknowledged = Vec::new();
    for round in 0..scaled(5, 100) {
        let mut hosts = [volume.other_host(), volume.other_host()];
        let mounted = std::thread::scope(|scope| {
            let racing = hosts.each_mut().map(|host| scope.spawn(|| host.try_mount(&[]).is_ok()));
            racing.map(|racer| racer.join().unwrap())
        });
        let mut winners = 0;
        for (host, _) in hosts.iter().zip(mounted).filter(|(_, mounted)| *mounted) {
            if data::try_write_file(&host.path(round.to_string()), round, 1000).is_ok() {
                winners += 1;
                acknowledged.push(round);
            }
        }
        assert!(winners <= 1, "round {round}");
        for (host, _) in hosts.iter_mut().zip(mounted).filter(|(_, mounted)| *mounted) {
            host.run(&["umount", "--force", "mnt"]);
            host.wait();
        }
    }
    assert!(!acknowledged.is_empty(), "the hosts only ever blocked each other");
    volume.mount();
    for round in acknowledged {
        data::assert_file(&volume.path(round.to_string()), round, 1000);
    }
}

#[test]
fn a_writer_that_thaws_after_a_takeover_gets_nothing_acknowledged() {
    let builder = TestVolume::builder(2, 1).setting("commit_interval = \"1h\"");
    let mut old = builder.backends(Server::minio().buckets(3)).init();
    let mut new = old.other_host();
    old.mount();
    data::write_file(&old.path("before"), 1, MIB);
    fs::write(old.path("contested"), data::bytes(2, MIB)).unwrap();
    old.signal(Signal::STOP);

    new.mount_with(&["--force"]);
    data::assert_file(&new.path("before"), 1, MIB);
    data::write_file(&new.path("contested"), 3, 2 * MIB);

    old.signal(Signal::CONT);
    File::open(old.path("contested")).unwrap().sync_all().unwrap_err();
    data::try_write_file(&old.path("late"), 4, 1000).unwrap_err();
    old.run(&["gc"]).exits(1);
    assert_eq!(old.health(), "read-only");
    old.signal(Signal::TERM);
    old.wait().exits(1).says("lost");

    data::write_file(&new.path("after"), 5, MIB);
    new.umount();
    old.mount();
    data::assert_file(&old.path("contested"), 3, 2 * MIB);
    data::assert_file(&old.path("after"), 5, MIB);
    assert!(!old.path("late").exists());
    assert_clean(&old);
}
