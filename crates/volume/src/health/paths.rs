//! From inodes back to paths. No index goes that way, so it takes two scans of all the names;
//! it is needed only to name damaged files.

use std::collections::{BTreeMap, BTreeSet};

use mendfs_meta::rows::{Ino, NameRow};
use mendfs_stripe::StripeId;

use super::HealthRecord;
use crate::Result;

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

    /// Every path of each file, sorted.
    pub(crate) fn paths(&self, files: &BTreeSet<Ino>) -> Result<Vec<String>> {
        Ok(self.named(files)?.into_iter().map(|(path, _)| path).collect())
    }

    /// The same, each with its file. Bytes that are not UTF-8 are replaced.
    pub(super) fn named(&self, files: &BTreeSet<Ino>) -> Result<Vec<(String, Ino)>> {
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
        let rows = files
            .iter()
            .flat_map(|ino| names.get(ino).into_iter().flatten().map(move |row| (row, *ino)));
        let mut paths: Vec<_> = rows.map(|(row, ino)| (path(row), ino)).collect();
        paths.sort_unstable();
        Ok(paths)
    }
}
