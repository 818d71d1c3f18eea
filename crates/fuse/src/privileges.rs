//! When a file loses its setuid bit, setgid bit and capabilities. The rules are those of the kernel's own filesystems.

use std::fs;

use fuser::Request;
use mendfs_volume::{Attr, FileKind, Ino, Result, SetAttr, Tx, View};

const SETUID: u16 = 0o4000;
const SETGID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;
const CAPABILITIES: &[u8] = b"security.capability";

/// The process behind a request.
#[derive(Clone, Copy)]
pub(crate) struct Caller {
    uid: Option<u32>,
    gid: Option<u32>,
    pid: u32,
}

impl Caller {
    pub fn of(request: &Request) -> Self {
        Self { uid: request.uid(), gid: request.gid(), pid: request.pid() }
    }

    pub fn is_root(self) -> bool {
        self.uid == Some(0)
    }

    /// Requests carry no supplementary groups. A caller that cannot be looked up has none, and so keeps no privilege.
    fn may_keep_setgid(self, gid: u32) -> bool {
        self.is_root()
            || self.gid == Some(gid)
            || fs::read(format!("/proc/{}/status", self.pid)).is_ok_and(|status| {
                let status = String::from_utf8_lossy(&status);
                let groups = status.lines().find_map(|line| line.strip_prefix("Groups:"));
                groups.unwrap_or_default().split_whitespace().any(|group| group.parse() == Ok(gid))
            })
    }

    /// The mode that remains after this caller changed a file's content or owner, if it differs.
    fn lowered_mode(self, attr: &Attr) -> Option<u16> {
        let mut mode = attr.mode & !SETUID;
        if mode & SETGID != 0 && (mode & GROUP_EXECUTE != 0 || !self.may_keep_setgid(attr.gid)) {
            mode &= !SETGID;
        }
        (mode != attr.mode && attr.kind != FileKind::Directory).then_some(mode)
    }
}

/// What a change takes from a file.
#[derive(Clone, Copy)]
pub(crate) struct Forfeit {
    pub caller: Caller,
    pub set_id: bool,
    pub capabilities: bool,
}

impl Forfeit {
    /// Whether there is anything to take. Nearly always there is not, and this finds out without a change.
    pub fn applies(self, view: &View, ino: Ino) -> Result<bool> {
        Ok(self.set_id && self.caller.lowered_mode(&view.attr(ino)?).is_some()
            || self.capabilities && view.xattr(ino, CAPABILITIES)?.is_some())
    }

    pub fn apply(self, tx: &mut Tx, ino: Ino) -> Result<()> {
        if self.set_id
            && let Some(mode) = self.caller.lowered_mode(&tx.attr(ino)?)
        {
            set_mode(tx, ino, mode)?;
        }
        if self.capabilities && tx.xattr(ino, CAPABILITIES)?.is_some() {
            tx.remove_xattr(ino, CAPABILITIES)?;
        }
        Ok(())
    }
}

/// Setting the access ACL is a chmod, and like one it clears setgid for a caller outside the file's group.
pub(crate) fn after_access_acl(tx: &mut Tx, ino: Ino, caller: Caller) -> Result<()> {
    let attr = tx.attr(ino)?;
    if attr.mode & SETGID != 0 && !caller.may_keep_setgid(attr.gid) {
        set_mode(tx, ino, attr.mode & !SETGID)?;
    }
    Ok(())
}

fn set_mode(tx: &mut Tx, ino: Ino, mode: u16) -> Result<()> {
    tx.set_attr(ino, &SetAttr { mode: Some(mode), ..Default::default() }).map(drop)
}
