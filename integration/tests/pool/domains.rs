//! Backends that fail together.

use std::fs;

use mendfs_integration::TestVolume;
use mendfs_integration::data::{self, MIB};

use crate::{assert_intact, assert_survives, config_text, filled, new_folder};

fn in_three_shelves(config: String) -> String {
    (0..9).fold(config, |text, index| {
        let name = format!("name = \"b{index}\"\n");
        text.replace(&name, &format!("{name}domain = \"shelf{}\"\n", index / 3))
    })
}

#[test]
fn domains_written_into_the_config_of_a_mount_are_respected_after_a_rebalance() {
    let mut volume = filled(TestVolume::builder(4, 2).pool(9));
    volume.edit_config(in_three_shelves);
    volume.run(&["doctor"]).says("`mendfs rebalance` applies that");
    volume.run(&["rebalance"]).success();
    let status = volume.status();
    assert_eq!((&status["domains_may_fail"], &status["uneven_stripes"]), (&1.into(), &0.into()));
    volume.run(&["status"]).success().says("any 1 domain may be lost");

    volume.run(&["remove", "b4"]).success();
    let url = new_folder(&mut volume, 0);
    volume.run(&["replace", "b0", &url]).success();
    assert_eq!(volume.status()["backends"][0]["domain"], "shelf0");
    volume.umount();
    for shelf in [&[0, 1, 2][..], &[3, 5], &[6, 7, 8]] {
        assert_survives(&volume, shelf);
    }

    // With the host and the first shelf gone, the rest still know the domains.
    let mut host = volume.other_host();
    fs::remove_file(host.config()).unwrap();
    let urls = [3, 5, 6, 7].map(|index| volume.backends[index].url());
    host.run(&["import", &urls[0], &urls[1], &urls[2], &urls[3]]).success();
    assert_eq!(config_text(&host).matches("domain = \"shelf").count(), 4);
    fs::write(host.config(), config_text(&volume).replace("domain =", "#")).unwrap();
    host.mount();
    assert_eq!(host.status()["domains_may_fail"], 1);
    assert_intact(&host);
}

#[test]
fn init_and_doctor_warn_until_a_domain_may_be_lost() {
    let mut volume = TestVolume::builder(2, 1).configure();
    fs::remove_file(volume.config()).unwrap();
    let init = ["init", "--data=2", "--parity=1", "b0", "b1", "b2", "--domain"];
    let init = |domain| volume.run(&[&init[..], &[domain]].concat());
    init("usb").exits(2).says("name its backends too");
    init("usb=b0,b7").exits(2).says("b7 is not one of the backends");
    init("usb=b0,./b1").success().says("no domain may be lost: a 2+1 stripe");
    volume.run(&["doctor"]).says("warning  domains: no domain may be lost");

    let url = new_folder(&mut volume, 3);
    volume.run(&["add", "b3", &url, "--domain", "nas"]).success();
    assert!(config_text(&volume).contains("domain = \"nas\""));
    volume.run(&["doctor"]).says("ok       domains: any 1 domain may be lost");
    volume.run(&["remove", "b2"]).success().says("no domain may be lost");
}

#[test]
fn the_replacements_of_a_large_domain_join_together() {
    let mut volume = TestVolume::builder(2, 1).pool(9).configure();
    volume.edit_config(in_three_shelves);
    volume.run(&["init"]).success();
    volume.mount();
    data::write_file(&volume.path("file"), 1, 3 * MIB);
    volume.umount();
    volume.backends[..3].iter().for_each(|disk| disk.take_away());

    let urls = [0, 1, 2].map(|index| new_folder(&mut volume, index));
    volume.run(&["replace", "b0", &urls[0]]).exits(1).says("replace 1 more");
    let next = volume.status()["next"][0]["command"].to_string();
    assert!(next.contains("replace b1"), "{next}");
    volume.run(&["replace", "b1", &urls[1]]).success();
    volume.run(&["replace", "b2", &urls[2]]).success();
    volume.mount();
    data::assert_file(&volume.path("file"), 1, 3 * MIB);
    assert_eq!(
        (volume.health(), &volume.status()["domains_may_fail"]),
        ("healthy".into(), &1.into())
    );
}

#[test]
fn fewer_than_half_of_the_backends_go_on_only_by_force() {
    let mut volume = TestVolume::builder(2, 2).pool(6).init();
    volume.mount();
    data::write_file(&volume.path("file"), 1, MIB);
    volume.umount();
    let kept: Vec<_> = volume.stripes("file")[0][..2].iter().map(|it| it.backend.clone()).collect();
    let lost: Vec<_> = (0..6).filter(|index| !kept.contains(&format!("b{index}"))).collect();
    lost.iter().for_each(|index| volume.backends[*index].take_away());

    for (step, index) in lost.into_iter().enumerate() {
        let (name, url) = (format!("b{index}"), new_folder(&mut volume, index));
        if step == 0 {
            volume.run(&["replace", &name, &url]).exits(1).says("with --force");
        }
        volume.run(&["replace", &name, &url, "--force"]).exits(i32::from(step < 2));
    }
    volume.mount();
    data::assert_file(&volume.path("file"), 1, MIB);
    assert_eq!(volume.health(), "healthy");
}
