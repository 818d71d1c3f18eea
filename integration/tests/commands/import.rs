//! Getting a lost config back.

use std::fs;

use mendfs_integration::data::{self, MIB};
use mendfs_integration::run;
use mendfs_integration::s3::Server;

use crate::Home;

#[test]
fn any_k_backends_give_a_config_with_the_members_own_names() {
    let home = Home::new();
    home.run("init --data 3 --code layered one=a two=b three=c four=d five=e").success();
    home.run("mount -d mnt").success();
    data::write_file(&home.path("mnt/file"), 1, MIB);
    home.run("umount mnt").success();
    home.run("import a b c").exits(2).says("already exists");
    fs::remove_file(home.path("mendfs.toml")).unwrap();
    fs::remove_dir_all(home.path("state")).unwrap();
    fs::rename(home.path("e"), home.path("moved")).unwrap();

    let before = home.entries();
    home.run("status").exits(2).says("mendfs import");
    home.run("-c mendfs.toml status").exits(2).says("mendfs import");
    home.run("import a b").exits(1).says("3 are needed");
    home.run("import x y z").exits(1).says("label");
    assert_eq!(home.entries(), before);

    let imported = home.run("import moved typo c a").success();
    imported.says("3+2 layered").says("five, three, one").says("missing: two, four").says("typo");
    assert!(!fs::read_to_string(home.path("mendfs.toml")).unwrap().contains("typo"));
    home.run("mount -d mnt").success();
    data::assert_file(&home.path("mnt/file"), 1, MIB);
    home.run("replace two ./new2").success();
    home.run("replace four ./new4").success();
    home.run("status").success();
}

#[test]
fn init_on_a_volume_gives_the_command_that_imports_it() {
    let home = Home::new();
    home.run("init a b c d e f").success();
    let refused = home.run("-c again.toml init a b c d e f").exits(2);
    let command = refused.stderr.lines().last().unwrap().split_once(": mendfs ").unwrap().1;
    assert!(!home.run(command).success().stdout.contains("missing"));
    home.run("-c again.toml status").success();

    home.run("-c named.toml import first=a b c d f=away").success().says("missing: e.");
    let status = home.run("-c named.toml status --json").exits(3).json();
    assert_eq!(status["backends"][0]["name"], "first");
    assert_eq!(status["backends"][4]["url"], home.path("away").to_str().unwrap());
}

#[test]
fn a_bucket_is_imported_with_its_endpoint_and_without_its_keys() {
    let (home, bucket) = (Home::new(), Server::minio().bucket());
    let with_keys = |line: &str| run(home.command(line).envs(bucket.key_variables()));
    let (url, endpoint) = (bucket.url(), bucket.proxy.endpoint());
    with_keys(&format!(
        "-c lost.toml init --data 2 --parity 1 --endpoint {endpoint} far={url} a b"
    ))
    .success();
    bucket.proxy.take();
    with_keys(&format!("import --endpoint {endpoint} --region us-east-1 a {url}")).success();
    assert!(bucket.proxy.take().iter().all(|exchange| exchange.method == "GET"));
    let config = fs::read_to_string(home.path("mendfs.toml")).unwrap();
    assert!(config.contains("\"far\"") && !config.contains("access_key"), "{config}");
    assert_eq!(with_keys("status --json").exits(3).json()["backends"][1]["state"], "online");
}
