//! From inodes back to paths. No index goes that way, so it takes two scans of all the names;
//! it is needed only to name damaged files.

use std::collections::{BTreeMap, BTreeSet};

use mendfs_meta::rows::{Ino, NameRow};
use mendfs_stripe::StripeId;

use super::HealthRecord;
use crate::Result;

/// Some inodes, and their paths.
#[derive(Default)]
pub(super) struct Named {
    files: BTreeSet<Ino>,
    paths: Vec<String>,
}

impl HealthRecord {
    /// The files that have bytes in any of these stripes.
    pub(crate) fn files_in(
        &self,
        stripes: impl IntoIterator<Item = StripeId>,
    ) -> Result<BTreeSet<Ino>> {
        let mut files = BTreeSet::new();
        for id in stripes {
            self.log.look(|now| {
                now.uses(id).try_for_each(|used| used.map(|used| _ = files.insert(used.ino)))
            })?;
        }
        Ok(files)
    }

    /// Every path of each file, sorted. Bytes that are not UTF-8 are replaced.
    pub(crate) fn paths(&self, files: &BTreeSet<Ino>) -> Result<Vec<String>> {
        let mut names: BTreeMap<Ino, Vec<NameRow>> = BTreeMap::new();
        let mut wanted = files.clone();
        while !wanted.is_empty() {
            let mut parents = BTreeSet::new();
            let mut cursor = Some(NameRow { dir: Ino(0), name: Vec::new() });
            while cursor.is_some() {
                self.log.scan_step(&mut cursor, &mut |now, row, link| {
                    if wanted.contains(&link.ino) {
                        // A directory knows its parent, so all ancestors are named in one scan.
                        let mut dir = row.dir;
                        while dir != Ino::ROOT && parents.insert(dir) {
                            dir = now.parent(dir)?;
                        }
                        names.entry(link.ino).or_default().push(row);
                    }
                    Ok(())
                })?;
            }
            wanted = parents
                .into_iter()
                .filter(|dir| !names.contains_key(dir) && !wanted.contains(dir))
                .collect();
        }
        let path = |row: &NameRow| {
            let ancestry = std::iter::successors(Some(row), |row| names.get(&row.dir)?.first());
            let mut parts: Vec<_> =
                ancestry.take(names.len()).map(|row| String::from_utf8_lossy(&row.name)).collect();
            parts.reverse();
            format!("/{}", parts.join("/"))
        };
        let mut paths: Vec<String> =
            files.iter().filter_map(|ino| names.get(ino)).flatten().map(path).collect();
        paths.sort_unstable();
        Ok(paths)
    }

    /// The files in stripes that have lost more than r shards.
    pub(crate) fn lost_files(&self) -> Result<Vec<String>> {
        let parity = self.pool.geometry().parity();
        let damage = self.damage();
        let lost: Vec<_> = damage
            .iter()
            .filter(|(_, harm)| harm.shards().len() > parity)
            .map(|(id, _)| *id)
            .collect();
        drop(damage);
        let mut files = self.files_in(lost)?;
        // A file that is deleted but still open is no longer anyone's loss.
        files.retain(|ino| self.log.look(|now| now.attr(*ino)).is_ok_and(|attr| attr.links > 0));
        let mut named = self.lost_names.lock();
        if named.files != files {
            *named = Named { paths: self.paths(&files)?, files };
        }
        Ok(named.paths.clone())
    }

    /// Makes the next report look the paths up again, in case of renames.
    pub(crate) fn forget_lost_names(&self) {
        *self.lost_names.lock() = Named::default();
    }
}
