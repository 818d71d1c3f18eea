//! The few rows that say which snapshots there are. Every change asks about them, so the index
//! mirrors them in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::rows::{
    DeletedRow, Generation, GenerationRow, Generations, Restore, RestoreRow, Row, Snapshot,
    SnapshotRow,
};

#[derive(Default)]
pub struct Catalog {
    generations: Generations,
    snapshots: BTreeMap<Generation, Snapshot>,
    // Sets of pairs: until a replay has ended, two snapshots may seem to have one name or number.
    names: BTreeSet<(String, Generation)>,
    numbers: BTreeSet<(u16, Generation)>,
    deleted: BTreeSet<Generation>,
    restore: Option<Restore>,
}

impl Catalog {
    pub(crate) const TAGS: [u8; 4] =
        [DeletedRow::TAG, GenerationRow::TAG, SnapshotRow::TAG, RestoreRow::TAG];

    /// Follows a change to a row.
    pub(crate) fn set(&mut self, key: &[u8], value: Option<&[u8]>) -> postcard::Result<()> {
        if let Some(SnapshotRow { generation }) = SnapshotRow::from_key(key) {
            if let Some(old) = self.snapshots.remove(&generation) {
                self.names.remove(&(old.name, generation));
                self.numbers.remove(&(generation.number(), generation));
            }
            if let Some(new) = value.map(postcard::from_bytes::<Snapshot>).transpose()? {
                self.names.insert((new.name.clone(), generation));
                self.numbers.insert((generation.number(), generation));
                self.snapshots.insert(generation, new);
            }
        } else if let Some(DeletedRow { generation }) = DeletedRow::from_key(key) {
            match value {
                Some(_) => self.deleted.insert(generation),
                None => self.deleted.remove(&generation),
            };
        } else if GenerationRow::from_key(key).is_some() {
            self.generations = value.map(postcard::from_bytes).transpose()?.unwrap_or_default();
        } else if RestoreRow::from_key(key).is_some() {
            self.restore = value.map(postcard::from_bytes).transpose()?;
        }
        Ok(())
    }

    pub fn generations(&self) -> Generations {
        self.generations
    }

    /// Whether the volume has ever had a snapshot.
    pub fn is_in_use(&self) -> bool {
        self.generations.current > Generation(0)
    }

    pub fn snapshots(&self) -> &BTreeMap<Generation, Snapshot> {
        &self.snapshots
    }

    /// The snapshots that see a version which was born and died then, oldest first.
    pub fn seeing(&self, life: Range<Generation>) -> impl DoubleEndedIterator<Item = Generation> {
        self.snapshots.range(life.start..life.end.max(life.start)).map(|(at, _)| *at)
    }

    pub fn named(&self, name: &str) -> Option<Generation> {
        let next = self.names.range((name.to_owned(), Generation(0))..).next();
        next.filter(|(other, _)| other == name).map(|(_, generation)| *generation)
    }

    /// The snapshot whose inodes carry this [number](Generation::number).
    pub fn numbered(&self, number: u16) -> Option<Generation> {
        let next = self.numbers.range((number, Generation(0))..).next();
        next.filter(|(other, _)| *other == number).map(|(_, generation)| *generation)
    }

    /// Deleted snapshots whose rows may still be kept.
    pub fn deleted(&self) -> &BTreeSet<Generation> {
        &self.deleted
    }

    pub fn restore(&self) -> Option<&Restore> {
        self.restore.as_ref()
    }
}
