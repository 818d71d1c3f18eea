//! Writing a config, and changing one that a person wrote.
#![allow(clippy::unwrap_used)]

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use mendfs_config::{Backend, Config, Draft};
use mendfs_volume::{Geometry, Kind};

const WRITTEN: &str = r#"# Mine.
[[backend]]
name = "a"
# The shelf.
url = "s3://old"  # since spring
endpoint = "http://127.0.0.1:9"
access_key_id = "id"
secret_access_key = "secret"

[[backend]]
name = "b"
url = "relative"

[scrub]  # often
interval = "1m"
"#;

fn backend(argument: &str) -> Backend {
    Backend::from_argument(argument, "", None, None).unwrap()
}

fn edit(path: &Path, change: impl FnOnce(&mut Draft)) -> String {
    let mut draft = Draft::open(path).unwrap();
    change(&mut draft);
    draft.save().unwrap();
    fs::read_to_string(path).unwrap()
}

fn mode(path: &Path) -> u32 {
    path.metadata().unwrap().permissions().mode() & 0o777
}

#[test]
fn a_new_config_reads_back_and_is_not_written_until_saved() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("new/photos.toml");
    let bucket =
        Backend::from_argument("s3://b/p", "s", Some("127.0.0.1:9"), Some("auto")).unwrap();
    let backends = [backend("é \"1\"=/a b/\\'"), bucket];
    let geometry = Geometry::new(6, 3, Kind::Layered).unwrap();
    let draft = Draft::new(&path, geometry, &backends).unwrap();
    assert_eq!(draft.config().unwrap().backends, backends);
    assert_eq!(dir.path().read_dir().unwrap().count(), 0);

    draft.save().unwrap();
    let config = Config::load(&path).unwrap();
    assert_eq!((config.geometry, &config.backends[..]), (geometry, &backends[..]));
    assert!(config.options.state_dir.ends_with("new/photos.state"));
    assert_eq!(path.parent().unwrap().read_dir().unwrap().count(), 1);
}

#[test]
fn an_edit_keeps_all_that_it_does_not_change() {
    let dir = tempfile::tempdir().unwrap();
    let (file, link) = (dir.path().join("file.toml"), dir.path().join("link.toml"));
    symlink(&file, &link).unwrap();
    for line_end in ["\n", "\r\n"] {
        let written = WRITTEN.replace('\n', line_end);
        fs::write(&file, &written).unwrap();
        let moved = edit(&link, |draft| draft.set_backend(&backend("a=s3://new")));
        assert_eq!(moved, written.replace("s3://old", "s3://new"));
        assert!(link.is_symlink());

        edit(&link, |draft| draft.set_backend(&backend("c=/c")));
        assert_eq!(Config::load(&link).unwrap().backends[2], backend("c=/c"));
        assert_eq!(edit(&link, |draft| draft.remove_backend("c")), moved);
    }
}

#[test]
fn inline_backends_can_be_edited() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "backend = [{name = 1, url = '/a'}, {name = 'b', url = '/b'}]\n[gc]\n")
        .unwrap();
    edit(file.path(), |draft| {
        draft.set_backend(&backend("1=/z"));
        draft.set_backend(&backend("c=/c"));
        draft.remove_backend("b");
    });
    assert_eq!(Config::load(file.path()).unwrap().backends, [backend("1=/z"), backend("c=/c")]);
}

#[test]
fn secrets_make_the_file_private_and_leave_with_their_bucket() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let path = file.path();
    fs::write(path, WRITTEN).unwrap();
    fs::set_permissions(path, Permissions::from_mode(0o664)).unwrap();
    edit(path, |_| {});
    assert_eq!(mode(path), 0o600);

    fs::set_permissions(path, Permissions::from_mode(0o664)).unwrap();
    assert!(!edit(path, |draft| draft.set_backend(&backend("a=/folder"))).contains("secret"));
    assert_eq!(mode(path), 0o664);
}

#[test]
fn an_invalid_edit_is_not_saved() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, WRITTEN).unwrap();
    let mut draft = Draft::open(file.path()).unwrap();
    draft.set_backend(&backend("c=/c"));
    draft.set_backend(&backend("d=/c/"));
    assert!(draft.save().unwrap_err().to_string().contains("same folder"));
    assert_eq!(fs::read_to_string(file.path()).unwrap(), WRITTEN);
}
