//! A backend that is being replaced is no longer a member, and is never written. But until its
//! successor has every shard it is a source: reads, repairs and listings of the slot use both.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Member, Pool, Roster};
use crate::{Backend, BackendId, Fault, Slot};

/// A former holder of a member's slot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Source {
    pub id: BackendId,
    /// Its name in the config, where its successor has taken its own.
    pub name: String,
}

/// Where the shards of one slot may be.
#[derive(Default)]
pub struct Holders {
    /// Those that can be read.
    sources: Vec<Arc<Backend>>,
    member: Option<Arc<Backend>>,
}

impl Holders {
    /// The sources come first: until the copy is complete, they are likelier to have a shard.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Arc<Backend>> {
        self.sources.iter().chain(&self.member)
    }

    /// Those that can be read.
    pub fn sources(&self) -> &[Arc<Backend>] {
        &self.sources
    }

    pub fn any_is_readable(&self) -> bool {
        self.iter().any(|backend| backend.is_readable())
    }

    /// Whether a fault speaks of the shard, and not of a member that is away.
    pub(crate) fn member_is_readable(&self) -> bool {
        self.member.as_ref().is_some_and(|backend| backend.is_readable())
    }

    /// The first read that succeeds on these of the holders. If none does, the fault is the
    /// member's, unless it merely lacks a shard of which a source has a part.
    pub(crate) async fn read<'a, T, Read: Future<Output = Result<T, Fault>>>(
        &'a self,
        order: impl Iterator<Item = &'a Arc<Backend>>,
        read: impl Fn(&'a Backend) -> Read,
    ) -> Result<T, Fault> {
        let (mut fault, mut has_part) = (Fault::Unreachable("it is offline".into()), false);
        for backend in order {
            match read(backend).await {
                Ok(read) => return Ok(read),
                Err(its) if self.member.as_ref().is_some_and(|m| m.id() == backend.id()) => {
                    fault = its
                }
                Err(its) => has_part |= its == Fault::Corrupt,
            }
        }
        Err(if has_part && fault == Fault::Missing { Fault::Corrupt } else { fault })
    }
}

impl Roster {
    fn sources_of(&self, member: &Member) -> impl Iterator<Item = &Arc<Backend>> {
        let found = member.sources.iter().filter_map(|source| self.find(source.id));
        found.filter(|backend| backend.is_readable())
    }
}

impl Pool {
    pub fn holders(&self, slot: Slot) -> Holders {
        let (member, roster) = (self.backend(slot), self.roster.read());
        let members = roster.members.iter().filter(|member| member.slot == slot);
        Holders { sources: members.flat_map(|m| roster.sources_of(m)).cloned().collect(), member }
    }

    /// Whether what the slot lacks may be on a source that is away.
    pub fn awaits_source(&self, slot: Slot) -> bool {
        let roster = self.roster.read();
        let mut members = roster.members.iter().filter(|member| member.slot == slot);
        members.any(|member| roster.sources_of(member).count() < member.sources.len())
    }
}
