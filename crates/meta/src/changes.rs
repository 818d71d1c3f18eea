//! A set of changed rows: what one journal record, or one part of a checkpoint, holds.
//!
//! A change is a row's whole new value or its removal, never an operation on it. Applying it twice
//! is harmless, which is what lets a checkpoint be scanned while the volume is in use.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;

use mendfs_stripe::format::FormatError;

use crate::rows::{self, CarriedRow, ExtentRow, Ino, Inode, InodeRow, Row, StripeRow, UseRow};

/// The most that one record may unpack to.
const MOST_UNPACKED_BYTES: u64 = 1 << 30;
const MOST_WINDOW_LOG: u32 = 23;
/// Memory that a change takes beyond its key and value.
const OVERHEAD_BYTES: usize = 128;

#[derive(Clone, Debug, Default)]
pub struct Changes {
    rows: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    /// Size, stored bytes and revision of changed inodes, as they were before these changes.
    contents_before: BTreeMap<Ino, (u64, u64, u64)>,
    /// Files that took a name that must never show them in part.
    pub(crate) published: BTreeSet<Ino>,
    memory_bytes: usize,
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub fn memory_bytes(&self) -> usize {
        self.memory_bytes
    }

    pub fn put<R: Row>(&mut self, row: &R, value: &R::Value) {
        self.set(row.to_key(), Some(rows::encode(value)));
    }

    pub fn contains(&self, row: &impl Row) -> bool {
        self.rows.contains_key(&row.to_key())
    }

    pub(crate) fn set(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) {
        let key_bytes = key.len();
        let cost = |value: &Option<Vec<u8>>| {
            OVERHEAD_BYTES + key_bytes + value.as_ref().map_or(0, Vec::len)
        };
        self.memory_bytes += cost(&value);
        self.memory_bytes -= self.rows.insert(key, value).as_ref().map_or(0, cost);
    }

    /// Notes what an inode was before its first change.
    pub(crate) fn note_before(&mut self, ino: Ino, old: Option<&[u8]>) {
        self.contents_before.entry(ino).or_insert_with(|| {
            let old = old.and_then(|old| postcard::from_bytes::<Inode>(old).ok());
            old.map(|old| (old.size, old.stored_bytes, old.revision)).unwrap_or_default()
        });
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.rows.iter().map(|(key, value)| (key.as_slice(), value.as_deref()))
    }

    /// Adds changes that were made after these.
    pub fn extend(&mut self, later: Self) {
        for (key, value) in later.rows {
            self.set(key, value);
        }
        self.published.extend(later.published);
        for (ino, before) in later.contents_before {
            self.contents_before.entry(ino).or_insert(before);
        }
    }

    /// Takes out, and returns, every change to the contents of `files`.
    ///
    /// What is left can be committed without their new data: in it they keep the extents and the
    /// size that they had, and the stripes that those extents lie in stay.
    pub(crate) fn hold_back(&mut self, files: &BTreeSet<Ino>) -> Self {
        let uses = self.rows.keys().filter_map(|key| UseRow::from_key(key));
        let stripes: BTreeSet<_> =
            uses.filter(|row| files.contains(&row.ino)).map(|row| row.stripe).collect();
        let (all, mut held) = (std::mem::take(self), Self::default());
        for (key, value) in all.rows {
            let file = (ExtentRow::from_key(&key).map(|row| row.ino))
                .or(UseRow::from_key(&key).map(|row| row.ino))
                .or(InodeRow::from_key(&key).map(|row| row.ino))
                .filter(|ino| files.contains(ino));
            let stripe = (StripeRow::from_key(&key).map(|row| row.id))
                .or(CarriedRow::from_key(&key).map(|row| row.stripe))
                .filter(|id| value.is_none() && stripes.contains(id));
            if let Some(row) = InodeRow::from_key(&key).filter(|_| file.is_some())
                && let Some(Ok(inode)) = value.as_deref().map(postcard::from_bytes::<Inode>)
                && let Some(&before) = all.contents_before.get(&row.ino)
            {
                let (size, stored_bytes, revision) = before;
                self.put(&row, &Inode { size, stored_bytes, revision, ..inode });
                held.contents_before.insert(row.ino, before);
            }
            let side = if file.is_some() || stripe.is_some() { &mut held } else { &mut *self };
            side.set(key, value);
        }
        (self.contents_before, self.published) = (all.contents_before, all.published);
        held
    }

    /// One zstd frame of (key, optional value) pairs.
    pub fn pack(&self) -> std::io::Result<Vec<u8>> {
        let mut plain = Vec::new();
        for (key, value) in self.iter() {
            let row = (serde_bytes::Bytes::new(key), value.map(serde_bytes::Bytes::new));
            plain = postcard::to_extend(&row, plain).map_err(std::io::Error::other)?;
        }
        zstd::bulk::compress(&plain, 1)
    }

    pub fn unpack(packed: &[u8]) -> Result<Self, FormatError> {
        let unzip = || {
            let mut decoder = zstd::Decoder::with_buffer(packed)?;
            decoder.window_log_max(MOST_WINDOW_LOG)?;
            let mut plain = Vec::new();
            decoder.take(MOST_UNPACKED_BYTES + 1).read_to_end(&mut plain).map(|_| plain)
        };
        let plain = unzip().ok().filter(|plain| plain.len() as u64 <= MOST_UNPACKED_BYTES);
        let plain = plain.ok_or(FormatError::Corrupt)?;
        let (mut changes, mut rest) = (Self::default(), plain.as_slice());
        while !rest.is_empty() {
            let ((key, value), after): ((&[u8], Option<&[u8]>), _) =
                postcard::take_from_bytes(rest).or(Err(FormatError::Corrupt))?;
            changes.set(key.to_vec(), value.map(<[u8]>::to_vec));
            rest = after;
        }
        Ok(changes)
    }
}
