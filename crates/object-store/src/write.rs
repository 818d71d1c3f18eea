//! Changes. An object is written as a file without a name, gets its name in one change, and is then made durable; so
//! neither a reader nor a crash ever meets half of one.

use mendfs_volume::{FileKind, Ino, Rename, SetAttr, Time, Tx, Volume};
use object_store::path::Path;
use object_store::{Attributes, PutMode, PutPayload, PutResult, Result};

use crate::attributes;
use crate::error::{Failure, Outcome};
use crate::keys::{self, Held, Trail, Tree};
use crate::read::{Revision, retrying};

/// An object that is being written. Dropping it unpublished deletes it.
pub(crate) struct Draft {
    file: Held,
    pub key: Path,
    mode: PutMode,
}

impl Draft {
    /// Fails at once if the put is already bound to fail.
    pub async fn begin(
        volume: &Volume,
        key: &Path,
        mode: PutMode,
        attributes: &Attributes,
    ) -> Outcome<Self> {
        let (ino, stored) = change(volume, |tx| {
            let trail = Trail::follow(tx, key)?;
            trail.admit(&mode)?;
            let ino = tx.create_unnamed(trail.dir(), &keys::new_node(FileKind::File))?.ino;
            Ok((ino, attributes::store(tx, ino, attributes)))
        })
        .await?;
        let file = Held { volume: volume.clone(), ino };
        stored?;
        Ok(Self { file, key: key.clone(), mode })
    }

    pub async fn write(&self, mut offset: u64, payload: &PutPayload) -> Outcome<()> {
        for chunk in payload {
            self.file.volume.write(self.file.ino, offset, chunk).await?;
            offset += chunk.len() as u64;
        }
        Ok(())
    }

    pub async fn publish(&self) -> Outcome<PutResult> {
        let Held { volume, ino } = &self.file;
        let attr = change(volume, |tx| {
            let trail = Trail::follow(tx, &self.key)?;
            trail.admit(&self.mode)?;
            tx.set_attr(*ino, &SetAttr { mtime: Some(Time::now()), ..Default::default() })?;
            match trail.leaf(FileKind::File) {
                Some(_) => replace(tx, *ino, trail.dir(), trail.name())?,
                None => trail.extend(tx, |tx, dir, name| tx.link(*ino, dir, name).map(drop))?,
            }
            Ok(tx.attr(*ino)?)
        })
        .await?;
        volume.sync().await?;
        Ok(PutResult {
            e_tag: Some(keys::e_tag(&attr)),
            version: None,
            extensions: Default::default(),
        })
    }
}

/// A change is not rolled back, so the old object must not go until nothing can fail. Nobody sees the interim name.
fn replace(tx: &mut Tx, ino: Ino, dir: Ino, name: &[u8]) -> mendfs_volume::Result<()> {
    let interim = format!("\u{1}{}", ino.0).into_bytes();
    tx.link(ino, dir, &interim)?;
    tx.rename(dir, &interim, dir, name, Rename::Replace)
        .or_else(|error| tx.unlink(dir, &interim).and(Err(error)))
}

pub(crate) async fn copy(tree: &Tree, from: &Path, to: &Path, mode: PutMode) -> Result<()> {
    let (volume, mode) = (tree.writable().map_err(|failure| failure.at(to))?, &mode);
    let draft = retrying(|| async move {
        let source = Revision::take(tree, from)?;
        let draft = Draft::begin(volume, to, mode.clone(), &source.attributes)
            .await
            .map_err(|failure| failure.at(to))?;
        let copied =
            volume.copy_range(source.attr.ino, 0, draft.file.ino, 0, source.attr.size).await;
        source.confirm(copied).map(|_| draft)
    });
    draft.await?.publish().await.map(drop).map_err(|failure| failure.at(to))
}

pub(crate) async fn rename(tree: &Tree, from: &Path, to: &Path, mode: &PutMode) -> Result<()> {
    let volume = tree.writable().map_err(|failure| failure.at(to))?;
    let renamed = change(volume, |tx| {
        let (source, target) = (Trail::follow(tx, from)?, Trail::follow(tx, to)?);
        let ino = source.leaf(FileKind::File).ok_or(Failure::Missing)?.ino;
        target.admit(mode)?;
        if from == to {
            return Ok(());
        }
        if target.leaf(FileKind::File).is_some_and(|other| other.ino == ino) {
            // Renaming one hard link onto another would keep both.
            tx.unlink(source.dir(), source.name())?;
        } else {
            target.extend(tx, |tx, dir, name| {
                tx.rename(source.dir(), source.name(), dir, name, Rename::Replace)
            })?;
        }
        Ok(source.prune(tx)?)
    });
    match renamed.await {
        Ok(()) => volume.sync().await.map_err(|error| Failure::from(error).at(to)),
        Err(Failure::Missing) => Err(Failure::Missing.at(from)),
        Err(failure) => Err(failure.at(to)),
    }
}

/// Deleting what is not there succeeds, as on S3.
pub(crate) async fn delete(tree: Tree, keys: Vec<Result<Path>>) -> Vec<Result<Path>> {
    let mut results = Vec::with_capacity(keys.len());
    for key in keys {
        results.push(async { unlink(&tree, key?).await }.await);
    }
    if tree.snapshot.is_some() {
        return results;
    }
    let Err(error) = tree.volume.sync().await else { return results };
    results.into_iter().map(|key| Err(Failure::from(error.clone()).at(&key?))).collect()
}

async fn unlink(tree: &Tree, key: Path) -> Result<Path> {
    let volume = tree.writable().map_err(|failure| failure.at(&key))?;
    let unlinked = change(volume, |tx| {
        let trail = Trail::follow(tx, &key)?;
        if trail.leaf(FileKind::File).is_some() {
            tx.unlink(trail.dir(), trail.name())?;
            trail.prune(tx)?;
        }
        Ok(())
    });
    unlinked.await.map_err(|failure| failure.at(&key))?;
    Ok(key)
}

async fn change<T>(volume: &Volume, f: impl FnOnce(&mut Tx) -> Outcome<T> + Send) -> Outcome<T> {
    volume.change(|tx| Ok(f(tx))).await?
}
