//! Which members fail together.
//!
//! The config's word holds where it has one, and the next record takes it down. Where it is silent
//! the journal's holds, so that a config written in haste on a new host loses nothing.

use super::{Member, Roster, Site};

impl Roster {
    pub(super) fn domain_of<'a>(&'a self, member: &'a Member) -> Option<&'a str> {
        let holds = |site: &&Site| site.found.as_ref().is_ok_and(|found| found.id() == member.id);
        let awaits = |site: &&Site| site.found.is_err() && site.location.name() == member.name;
        let site = self.sites.iter().find(holds).or_else(|| self.sites.iter().find(awaits));
        let configured = site.and_then(|site| site.location.domain());
        configured.or(member.domain.as_deref()).filter(|domain| !domain.is_empty())
    }

    /// The member, in the domain that it is in now.
    pub(super) fn current(&self, member: &Member) -> Member {
        Member { domain: self.domain_of(member).map(str::to_owned), ..member.clone() }
    }
}
