//! A backend as the test sees it from outside: a folder or a bucket.

use std::fs;
use std::path::{Path, PathBuf};

use crate::data;
use crate::s3::Bucket;

pub enum Backend {
    Folder(PathBuf),
    Bucket(Box<Bucket>),
}

impl From<Bucket> for Backend {
    fn from(bucket: Bucket) -> Self {
        Self::Bucket(Box::new(bucket))
    }
}

impl Backend {
    #[track_caller]
    pub fn folder(&self) -> &Path {
        let Self::Folder(path) = self else { panic!("this backend is a bucket") };
        path
    }

    #[track_caller]
    pub fn bucket(&self) -> &Bucket {
        let Self::Bucket(bucket) = self else { panic!("this backend is a folder") };
        bucket
    }

    pub fn url(&self) -> String {
        match self {
            Self::Folder(path) => path.to_str().unwrap().to_owned(),
            Self::Bucket(bucket) => bucket.url(),
        }
    }

    /// Its `[[backend]]` table in a config file.
    pub fn table(&self, name: &str) -> String {
        let settings = match self {
            Self::Folder(_) => String::new(),
            Self::Bucket(bucket) => bucket.settings(),
        };
        format!("\n[[backend]]\nname = {name:?}\nurl = {:?}\n{settings}", self.url())
    }

    /// The sorted keys that begin with `prefix`, such as `shards/`.
    pub fn keys(&self, prefix: &str) -> Vec<String> {
        match self {
            Self::Folder(root) => (data::files_under(root).iter())
                .map(|path| path.to_str().unwrap().to_owned())
                .filter(|key| key.starts_with(prefix))
                .collect(),
            Self::Bucket(bucket) => bucket.keys(prefix),
        }
    }

    pub fn get(&self, key: &str) -> Option<Vec<u8>> {
        match self {
            Self::Folder(root) => fs::read(root.join(key)).ok(),
            Self::Bucket(bucket) => bucket.get(key),
        }
    }

    pub fn delete(&self, key: &str) {
        match self {
            Self::Folder(root) => fs::remove_file(root.join(key)).unwrap(),
            Self::Bucket(bucket) => bucket.delete(key),
        }
    }

    /// Deletes every key that begins with `prefix`. With `""`, it is as good as a new disk.
    pub fn wipe(&self, prefix: &str) {
        match self {
            Self::Folder(root) if prefix.is_empty() => {
                fs::remove_dir_all(root).unwrap();
                fs::create_dir(root).unwrap();
            }
            _ => self.keys(prefix).iter().for_each(|key| self.delete(key)),
        }
    }

    /// Moves the folder aside, or kills the server.
    pub fn take_away(&self) {
        match self {
            Self::Folder(root) => fs::rename(root, root.with_extension("away")).unwrap(),
            Self::Bucket(bucket) => bucket.kill(),
        }
    }

    /// Undoes [`Self::take_away`].
    pub fn bring_back(&self) {
        match self {
            Self::Folder(root) => fs::rename(root.with_extension("away"), root).unwrap(),
            Self::Bucket(bucket) => bucket.restart(),
        }
    }
}
