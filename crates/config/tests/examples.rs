//! The configs that are shipped or shown. They are only read: no client is made for them.
#![allow(clippy::unwrap_used)]

use std::fs;
use std::path::{Path, PathBuf};

use mendfs_config::Config;

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

fn load_text(text: &str) -> Config {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    Config::load(file.path()).unwrap_or_else(|error| panic!("{error} in\n{text}"))
}

#[test]
fn every_example_loads_and_has_enough_backends() {
    let files = fs::read_dir(in_repository("config")).unwrap().map(|entry| entry.unwrap().path());
    let examples: Vec<_> = files.filter(|path| path.extension() == Some("toml".as_ref())).collect();
    assert!(examples.len() >= 3);
    for path in examples {
        let config = Config::load(&path).unwrap_or_else(|error| panic!("{error}"));
        assert!(config.backends.len() >= config.geometry.shards(), "{}", path.display());
        assert_eq!(config.warnings, [""; 0]);
    }
}

#[test]
fn the_defaults_that_an_example_shows_are_the_defaults() {
    let text = fs::read_to_string(in_repository("config/disks.toml")).unwrap();
    let spelled_out = text.replace("\n#~ ", "\n");
    assert_ne!(text, spelled_out);
    let options = |text| {
        let mut options = load_text(text).options;
        // It names the file that was read, and is no setting.
        options.backend_list = None;
        format!("{options:?}")
    };
    assert_eq!(options(&text), options(&spelled_out));
}

#[test]
fn the_configs_in_the_manual_load() {
    for page in ["docs/configuration.md", "docs/guide/several-providers.md"] {
        let text = fs::read_to_string(in_repository(page)).unwrap();
        let blocks: Vec<_> = text.split("```toml\n").skip(1).collect();
        assert!(!blocks.is_empty(), "{page}");
        for block in blocks {
            load_text(block.split("```").next().unwrap());
        }
    }
}
