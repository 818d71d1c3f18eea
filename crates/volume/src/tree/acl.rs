//! POSIX ACLs in the form that Linux keeps in extended attributes.
//!
//! The kernel enforces them. Our part is to keep them in step with the mode, and to inherit them.

pub(super) const ACCESS: &[u8] = b"system.posix_acl_access";
pub(super) const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u16 = 0x01;
const GROUP: u16 = 0x04;
const MASK: u16 = 0x10;
const OTHER: u16 = 0x20;

/// Each entry is a tag, permission bits and an id: 2, 2 and 4 bytes, little-endian.
pub(super) struct Acl {
    entries: Vec<[u8; 8]>,
    /// The entries that stand for the mode's owner, group and other bits.
    classes: [usize; 3],
}

impl Acl {
    pub(super) fn decode(value: &[u8]) -> Option<Self> {
        let (entries, []) = value.strip_prefix(&VERSION)?.as_chunks::<8>() else { return None };
        let find = |tag: u16| entries.iter().position(|entry| entry[..2] == tag.to_le_bytes());
        let classes = [find(OWNER)?, find(MASK).unwrap_or(find(GROUP)?), find(OTHER)?];
        Some(Self { entries: entries.to_vec(), classes })
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        [&VERSION, self.entries.as_flattened()].concat()
    }

    /// Whether it says more than a mode can.
    pub(super) fn is_extended(&self) -> bool {
        self.entries.len() > 3
    }

    pub(super) fn mode(&self) -> u16 {
        self.classes.iter().fold(0, |mode, &at| mode << 3 | u16::from(self.entries[at][2] & 7))
    }

    pub(super) fn set_mode(&mut self, mode: u16) {
        for (at, shift) in self.classes.into_iter().zip([6, 3, 0]) {
            self.entries[at][2] = (mode >> shift & 7) as u8;
        }
    }
}
