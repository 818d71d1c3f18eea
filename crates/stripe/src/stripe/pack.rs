//! From a sealed stripe to its shards: compress, encrypt, encode, and take the checksums.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use super::encoding::{Encryption, Packing};
use super::outvote::Suspects;
use super::{Encoding, OpenStripe, SealedStripe, Span, Stripe};
use crate::buffer::{Buffer, PAGE_BYTES};
use crate::crypto::{Keys, padded};
use crate::format::{Checker, Frames, Layout, checksum, frames};
use crate::{Error, Geometry, Pool, Result, Slot};

/// How a pool packs and unpacks stripes.
#[derive(Default)]
pub(crate) struct Packer {
    keys: OnceLock<Arc<Keys>>,
    compresses: AtomicBool,
    pub(super) suspects: Suspects,
}

impl Pool {
    /// Takes the keys of an encrypted volume.
    pub fn unlock(&self, keys: Keys) -> Result<()> {
        if keys.volume() != self.volume() {
            return Err(Error::Inconsistent("a key slot holds another volume's key".into()));
        }
        self.packer.keys.get_or_init(|| Arc::new(keys));
        Ok(())
    }

    /// `None` if the volume is plain, or has not been unlocked.
    pub fn keys(&self) -> Option<&Arc<Keys>> {
        self.packer.keys.get()
    }

    /// Whether the volume is encrypted, and this process has no key to it.
    pub fn is_locked(&self) -> bool {
        self.label().is_encrypted() && self.keys().is_none()
    }

    /// The keys to write with. `None` means that the volume is plain.
    pub fn require_keys(&self) -> Result<Option<&Arc<Keys>>> {
        match self.is_locked() {
            true => Err(Error::Refused("the volume is encrypted, and this needs its key".into())),
            false => Ok(self.keys()),
        }
    }

    /// For the stripes that are encoded from now on.
    pub fn set_compression(&self, on: bool) {
        self.packer.compresses.store(on, Ordering::Relaxed);
    }

    pub fn compresses(&self) -> bool {
        self.packer.compresses.load(Ordering::Relaxed) && !self.is_locked()
    }

    /// The layout that new stripes are filled in.
    pub fn full_layout(&self, geometry: Geometry, shard_bytes: usize) -> Layout {
        Layout::full_of(geometry, shard_bytes, self.label().is_encrypted())
    }

    /// A stripe's record and all its shards. Each call draws a new salt.
    pub(super) fn pack(
        &self,
        sealed: &SealedStripe,
        geometry: Geometry,
        slots: Vec<Slot>,
    ) -> Result<(Stripe, Vec<Bytes>)> {
        let len = sealed.filled();
        let data = sealed.span(0..len)?;
        let compressed = match self.compresses() {
            true => frames::compress(len, |range, out| data.copy_to(range, out))?,
            false => None,
        };
        let encoding = self.encoding(sealed, geometry, compressed.as_ref())?;
        let sums = vec![0; geometry.shards()];
        let mut stripe =
            Stripe { id: sealed.id(), len: len as u32, slots, sums, geometry, encoding };
        let checker = self.checker(&stripe)?;

        let stored = if stripe.encoding == Encoding::Plain && sealed.is_full(&data, checker.layout)
        {
            data
        } else {
            let stored = OpenStripe::to_store(checker, self.cipher(&stripe)?);
            lay_out(&data, len, compressed, stored)?
        };
        let shards = self.with_parity(&stripe, &checker, &stored)?;
        stripe.sums = shards.iter().map(|shard| checker.shard_sum(shard)).collect();
        if let Encoding::Packed(packing) = &mut stripe.encoding
            && let Some(encryption) = &mut packing.encryption
        {
            encryption.hashes = shards.iter().map(|shard| blake3::hash(shard).into()).collect();
        }
        sealed.keep_as(self.unpacker(&stripe)?, stored);
        Ok((stripe, shards))
    }

    fn encoding(
        &self,
        sealed: &SealedStripe,
        geometry: Geometry,
        compressed: Option<&(Frames, Vec<u8>)>,
    ) -> Result<Encoding> {
        let frames = compressed.map(|(frames, _)| frames.clone());
        let mut stored_len = frames.as_ref().map_or(sealed.filled(), Frames::stored_bytes);
        let mut encryption = None;
        if let Some(keys) = self.require_keys()? {
            stored_len = padded(stored_len, PAGE_BYTES).min(sealed.capacity());
            let frames = compressed.map_or(&[][..], |(_, frames)| frames);
            let salt = keys.salt(checksum(&[&sealed.checksum().to_le_bytes(), frames]))?;
            encryption = Some(Encryption { salt, hashes: vec![[0; 32]; geometry.shards()] });
        }
        Ok(match (frames, encryption) {
            (None, None) => Encoding::Plain,
            (frames, encryption) => {
                let stored_len = stored_len as u32;
                Encoding::Packed(Box::new(Packing { stored_len, frames, encryption }))
            }
        })
    }

    fn with_parity(&self, stripe: &Stripe, checker: &Checker, stored: &Span) -> Result<Vec<Bytes>> {
        let mut shards: Vec<Bytes> = stored.runs.iter().map(|run| run.bytes.clone()).collect();
        let buffer = |_| Buffer::new(checker.layout.shard_bytes());
        let mut parity: Vec<Buffer> = (0..stripe.geometry.parity()).map(buffer).collect();
        self.code(stripe.geometry).encode(
            &shards.iter().map(|shard| &shard[..]).collect::<Vec<_>>(),
            &mut parity.iter_mut().map(|shard| &mut shard[..]).collect::<Vec<_>>(),
        )?;
        for mut shard in parity {
            checker.stamp(shards.len(), &mut shard);
            shards.push(shard.freeze());
        }
        Ok(shards)
    }
}

/// Fills the data shards with the frames, or else with the data, and then with zeros.
fn lay_out(
    data: &Span,
    len: usize,
    compressed: Option<(Frames, Vec<u8>)>,
    mut stored: OpenStripe,
) -> Result<Span> {
    match &compressed {
        None => data.visit(0..len, |bytes| _ = stored.append(bytes))?,
        Some((table, frames)) => {
            let mut frames = &frames[..];
            for frame in table.within(len, 0..len) {
                if frame.is_raw() {
                    data.visit(frame.data, |bytes| _ = stored.append(bytes))?;
                } else {
                    frames = &frames[stored.append(&frames[..frame.stored.len()])..];
                }
            }
        }
    }
    stored.append(&vec![0; stored.room()]);
    stored.into_stored()
}
