//! What follows the header in a record of an encrypted volume.
//!
//! All rows are encrypted. The key slots and the public form of the stripes' rows are not: they
//! are what a process needs to ask for the key, or to scrub without it.

use mendfs_stripe::Stripe;
use mendfs_stripe::crypto::{KeySlot, Keys, Purpose, padded};
use mendfs_stripe::format::{FormatError, Key};

use super::record::pack;
use crate::rows::{self, Row, StripeRow};
use crate::{Changes, Result};

/// A record's size does not tell the length of a name, or of a small file that it carries.
const PADDING_STEP_BYTES: usize = 1024;

pub(super) fn put(
    keys: &Keys,
    key: Key,
    slots: &[KeySlot],
    changes: &Changes,
    body: &mut Vec<u8>,
) -> Result<()> {
    let public = pack(key, &public(changes))?;
    body.extend(rows::encode(&(slots, serde_bytes::Bytes::new(&public))));
    let mut plain = rows::encode(&serde_bytes::Bytes::new(&pack(key, changes)?));
    plain.resize(padded(plain.len(), PADDING_STEP_BYTES), 0);
    body.extend(keys.encrypt(Purpose::Record, &key.to_string(), &plain)?);
    Ok(())
}

/// The key slots, the public rows and the encrypted ones.
type Parts<'a> = (Vec<KeySlot>, &'a [u8], &'a [u8]);

pub(super) fn take(bytes: &[u8]) -> Result<Parts<'_>, FormatError> {
    let ((slots, public), rest) = postcard::take_from_bytes(bytes).or(Err(FormatError::Corrupt))?;
    Ok((slots, public, rest))
}

pub(super) fn decrypt(keys: &Keys, key: Key, stored: &[u8]) -> Result<Changes, FormatError> {
    let plain = keys.decrypt(Purpose::Record, &key.to_string(), stored)?;
    Changes::unpack(postcard::from_bytes(&plain).or(Err(FormatError::Corrupt))?)
}

fn public(changes: &Changes) -> Changes {
    let mut public = Changes::default();
    for (key, stripe) in stripes(changes) {
        public.set(key.to_vec(), stripe.map(|stripe| rows::encode(&stripe.public())));
    }
    public
}

/// The key of each stripe's row that has changed, and its new value if it has one.
pub(super) fn stripes(changes: &Changes) -> impl Iterator<Item = (&[u8], Option<Stripe>)> {
    let rows = changes.iter().filter(|(key, _)| StripeRow::from_key(key).is_some());
    rows.map(|(key, value)| (key, value.and_then(|value| postcard::from_bytes(value).ok())))
}
