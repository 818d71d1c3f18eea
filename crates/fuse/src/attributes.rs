//! Attributes, plain and extended.

use std::sync::Arc;

use fuser::{Errno, ReplyAttr, ReplyEmpty, ReplyXattr};
use mendfs_volume::{Attr, Error, Ino, Result, SetAttr, SetXattr};
use rustix::fs::XattrFlags;

use crate::adapter::Adapter;
use crate::convert::{file_attr, inode_errno};
use crate::privileges::{self, Caller, Forfeit};

const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

impl Adapter {
    pub fn answer_attr(&self, reply: ReplyAttr, result: Result<Attr>) {
        match result {
            Ok(attr) => reply.attr(&self.ttl(), &file_attr(&attr)),
            Err(error) => reply.error(inode_errno(error)),
        }
    }

    pub async fn set_attributes(
        &self,
        ino: Ino,
        size: Option<u64>,
        set: SetAttr,
        forfeit: Forfeit,
    ) -> Result<Attr> {
        // First, so that no crash leaves new content or a new owner with the old privileges.
        if self.volume.view(|view| forfeit.applies(view, ino))? {
            self.volume.change(|tx| forfeit.apply(tx, ino)).await?;
        }
        if let Some(size) = size {
            self.volume.truncate(ino, size).await?;
        }
        self.volume.change(|tx| tx.set_attr(ino, &set)).await
    }

    pub fn getxattr(&self, ino: Ino, name: &[u8], room: u32, reply: ReplyXattr) {
        if let Err(errno) = check_name(name) {
            return reply.error(errno);
        }
        answer_xattr(
            reply,
            room,
            self.volume.view(|view| view.xattr(ino, name)?.ok_or(Error::NoAttribute)),
        );
    }

    pub fn listxattr(&self, ino: Ino, caller: Caller, room: u32, reply: ReplyXattr) {
        let list = self.volume.view(|view| view.xattr_names(ino)).map(|names| {
            let visible =
                names.into_iter().filter(|name| caller.is_root() || !name.starts_with(b"trusted."));
            visible.flat_map(|name| name.into_iter().chain([0])).collect()
        });
        answer_xattr(reply, room, list);
    }

    pub fn setxattr(
        self: &Arc<Self>,
        ino: Ino,
        caller: Caller,
        name: Vec<u8>,
        value: Vec<u8>,
        flags: i32,
        reply: ReplyEmpty,
    ) {
        if let Err(errno) = check_name(&name) {
            return reply.error(errno);
        }
        let how = match XattrFlags::from_bits_retain(flags as u32) {
            flags if flags.is_empty() => SetXattr::Any,
            XattrFlags::CREATE => SetXattr::Create,
            XattrFlags::REPLACE => SetXattr::Replace,
            _ => return reply.error(Errno::EINVAL),
        };
        self.change_and_confirm(reply, move |tx| {
            tx.set_xattr(ino, &name, &value, how)?;
            if name == ACCESS_ACL { privileges::after_access_acl(tx, ino, caller) } else { Ok(()) }
        });
    }

    pub fn removexattr(self: &Arc<Self>, ino: Ino, name: Vec<u8>, reply: ReplyEmpty) {
        if let Err(errno) = check_name(&name) {
            return reply.error(errno);
        }
        self.change_and_confirm(reply, move |tx| tx.remove_xattr(ino, &name));
    }
}

/// The kernel passes on any name, but checks permissions only for the namespaces that it knows.
fn check_name(name: &[u8]) -> Result<(), Errno> {
    let namespaces = ["user.", "security.", "trusted."];
    match namespaces.iter().find_map(|prefix| name.strip_prefix(prefix.as_bytes())) {
        Some([]) => Err(Errno::EINVAL),
        None if name != ACCESS_ACL && name != DEFAULT_ACL => Err(Errno::EOPNOTSUPP),
        _ => Ok(()),
    }
}

/// A caller that offers no room is asking for the size.
fn answer_xattr(reply: ReplyXattr, room: u32, result: Result<Vec<u8>>) {
    match result {
        Ok(bytes) if room == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() <= room as usize => reply.data(&bytes),
        Ok(_) => reply.error(Errno::ERANGE),
        Err(error) => reply.error(inode_errno(error)),
    }
}
