//! A check of all metadata and every shard, which changes nothing.
//!
//! Each row is checked against its neighbours under the lock, so the volume may be in use.

use std::collections::{BTreeMap, BTreeSet};

use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt, stream};
use mendfs_meta::Depth;
use mendfs_meta::rows::{
    CookieRow, ExtentRow, FileKind, Ino, InodeRow, NameRow, NextInoRow, OrphanRow, UseRow, XattrRow,
};
use mendfs_stripe::{ShardSet, StripeId};

use super::FIRST_STRIPE;
use crate::state::{Core, State};
use crate::{Error, FsckReport, Health, Result, Volume};

/// Problems beyond this many are only counted.
const MOST_PROBLEMS: usize = 1000;

#[derive(Default)]
struct Findings {
    problems: Vec<String>,
    count: usize,
    /// Files with bytes that the metadata cannot account for.
    broken: BTreeSet<Ino>,
}

impl Findings {
    fn check(&mut self, holds: bool, problem: impl FnOnce() -> String) {
        self.count += usize::from(!holds);
        if !holds && self.count <= MOST_PROBLEMS {
            self.problems.push(problem());
        }
    }
}

impl Volume {
    pub fn fsck(&self) -> BoxFuture<'_, Result<FsckReport>> {
        Box::pin(async move {
            let core = &self.core;
            let mut found = Findings::default();
            core.pool.probe_all().await;
            core.check_names(&mut found).await?;
            core.check_extents(&mut found).await?;
            for (backend, key, fault) in core.audit_metadata(Depth::Deep, false).await?.unmended {
                found.check(false, || format!("{backend}: {key} is {fault}"));
            }
            let damaged = core.check_shards(&mut found).await?;
            for seat in core.pool.seats().into_iter().filter(|seat| seat.member.is_some()) {
                let offline = |why| format!("{} is offline, and was not checked: {why}", seat.name);
                found.check(seat.problem.is_none(), || {
                    offline(seat.problem.clone().unwrap_or_default())
                });
            }

            core.forget_lost_names();
            let status = core.status();
            let mut lost_files = status.lost_files;
            lost_files.extend(core.paths(&found.broken)?);
            lost_files.sort_unstable();
            lost_files.dedup();
            let mut damaged_files = core.paths(&core.files_in(damaged)?)?;
            damaged_files.retain(|path| lost_files.binary_search(path).is_err());
            let Findings { mut problems, count, .. } = found;
            problems.extend(
                (count > MOST_PROBLEMS).then(|| format!("and {} more", count - MOST_PROBLEMS)),
            );
            let health = match status.health {
                _ if !lost_files.is_empty() => Health::DataLost,
                Health::Healthy if count > 0 => Health::Degraded,
                health => health,
            };
            Ok(FsckReport {
                problems,
                lost_files,
                damaged_files,
                files: status.space.files,
                stripes: status.stripes,
                health,
            })
        })
    }
}

impl State {
    /// Differs whenever the metadata may have changed.
    fn version(&self) -> impl PartialEq + use<> {
        (self.position, self.log.as_ref().map(|log| log.edits()))
    }
}

impl Core {
    async fn check_names(&self, found: &mut Findings) -> Result<()> {
        let (zero, before) = (Ino(0), self.with(|state| Ok(state.version()))?);
        let mut links = BTreeMap::from([(Ino::ROOT, 2)]);
        self.scan(NameRow { dir: zero, name: Vec::new() }, |state, row, link| {
            let (index, is_directory) = (&state.tx.index, link.kind == FileKind::Directory);
            let inode = index.get(&InodeRow { ino: link.ino })?;
            let cookie = index.get(&CookieRow { dir: row.dir, cookie: link.cookie })?;
            let sound = inode
                .is_some_and(|i| i.kind == link.kind && (!is_directory || i.parent == row.dir))
                && cookie.is_some_and(|name| name == row.name)
                && state.tx.next_cookie(row.dir).is_ok_and(|next| link.cookie < next);
            let name = String::from_utf8_lossy(&row.name);
            found.check(sound, || {
                format!("the entry {name:?} of inode {} is inconsistent", row.dir.0)
            });
            *links.entry(link.ino).or_default() += 1 + u32::from(is_directory);
            *links.entry(row.dir).or_default() += u32::from(is_directory);
            Ok(())
        })
        .await?;
        self.scan(CookieRow { dir: zero, cookie: 0 }, |state, row, name| {
            let link = state.tx.index.get(&NameRow { dir: row.dir, name: name.into() })?;
            let sound = link.is_some_and(|link| link.cookie == row.cookie);
            found.check(sound, || format!("inode {} lists an entry that it lacks", row.dir.0));
            Ok(())
        })
        .await?;
        self.scan(XattrRow { ino: zero, name: Vec::new() }, |state, row, _| {
            let sound = state.tx.inode(row.ino).is_ok();
            found
                .check(sound, || format!("inode {} is gone and its attributes are not", row.ino.0));
            Ok(())
        })
        .await?;
        self.scan(InodeRow { ino: zero }, |state, InodeRow { ino }, inode| {
            let index = &state.tx.index;
            // Links were counted over time, so the counts hold only if nothing has changed.
            let counted =
                state.version() != before || links.get(&ino).unwrap_or(&0) == &inode.links;
            let orphaned = index.get(&OrphanRow { ino })?.is_some() == (inode.links == 0);
            found.check(counted && orphaned, || format!("inode {} has a wrong link count", ino.0));
            let numbered = index.get(&NextInoRow {})?.is_some_and(|next| ino < next);
            found.check(numbered, || format!("inode {} is beyond the inode counter", ino.0));
            let (mut end, mut stored_bytes) = (0, 0u64);
            let mut ordered = true;
            for row in index.scan(&ExtentRow { ino, offset: 0 }, |row| row.ino == ino) {
                let (row, extent) = row?;
                ordered &= end <= row.offset && extent.len > 0;
                end = row.offset.saturating_add(extent.len.into());
                stored_bytes += u64::from(extent.len);
            }
            let sound = ordered && end <= inode.size && stored_bytes == inode.stored_bytes;
            found.check(sound, || format!("the extents of inode {} do not add up", ino.0));
            Ok(())
        })
        .await
    }

    async fn check_extents(&self, found: &mut Findings) -> Result<()> {
        let mut scratch = Vec::new();
        self.scan(
            ExtentRow { ino: Ino(0), offset: 0 },
            |state, ExtentRow { ino, offset }, extent| {
                let (stripe, start) = (extent.stripe, extent.at as usize);
                let end = start + extent.len as usize;
                let twin = state.tx.index.get(&UseRow { stripe, ino, offset })?;
                let owned = twin == Some((extent.at, extent.len)) && state.tx.file(ino).is_ok();
                found.check(owned, || {
                    format!("the extent of inode {} at {offset} is inconsistent", ino.0)
                });
                scratch.clear();
                let backed = match state.stripe(stripe)? {
                    Some(record) => record.fits(self.pool.geometry()) && end <= record.len as usize,
                    None => state.copy_unstored(stripe, start..end, &mut scratch).is_ok(),
                };
                found.check(backed, || {
                    format!("inode {} has bytes in stripe {stripe}, which lacks them", ino.0)
                });
                found.broken.extend((!backed).then_some(ino));
                Ok(())
            },
        )
        .await?;
        self.scan(UseRow { stripe: FIRST_STRIPE.id, ino: Ino(0), offset: 0 }, |state, row, _| {
            let extent = state.tx.index.get(&ExtentRow { ino: row.ino, offset: row.offset })?;
            let sound = extent.is_some_and(|extent| extent.stripe == row.stripe);
            found.check(sound, || {
                format!("stripe {} is kept for an extent that is gone", row.stripe)
            });
            Ok(())
        })
        .await
    }

    /// Reads every shard, and returns the stripes that are damaged.
    async fn check_shards(&self, found: &mut Findings) -> Result<Vec<StripeId>> {
        let check = |id| async move {
            let Some(stripe) = self.live_stripe(id)? else {
                return Ok::<_, Error>((id, Vec::new()));
            };
            let bad = self.examine(&stripe, ShardSet::all(stripe.slots.len())).await;
            // A follower must not take what the writer has collected meanwhile for lost.
            if !bad.is_empty() && self.refresh().await.is_ok() && self.live_stripe(id)?.is_none() {
                return Ok((id, Vec::new()));
            }
            let describe = |(shard, fault): (usize, _)| {
                let backend = self.pool.backend(stripe.slots[shard]);
                format!(
                    "{}: {} is {fault}",
                    backend.as_ref().map_or("", |b| b.name()),
                    stripe.key(shard)
                )
            };
            Ok((id, bad.into_iter().map(describe).collect()))
        };
        let mut checks = stream::iter(self.stripe_ids().await?)
            .map(check)
            .buffered(self.limits.parallel_stripes);
        let mut damaged = Vec::new();
        while let Some((id, problems)) = checks.try_next().await? {
            damaged.extend((!problems.is_empty()).then_some(id));
            for problem in problems {
                found.check(false, || problem);
            }
        }
        Ok(damaged)
    }
}
