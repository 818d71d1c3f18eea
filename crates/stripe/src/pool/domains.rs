//! Which members fail together.
//!
//! The config's word holds where it has one, and the next record takes it down. Where it is silent
//! the journal's holds, so that a config written in haste on a new host loses nothing.

use std::collections::BTreeMap;

use super::{Member, Pool, Roster, Site};
use crate::Slot;

/// The members that have company in their domain, each with the first member of that domain.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Domains(BTreeMap<Slot, Slot>);

impl Domains {
    /// Case is ignored, since a slip in it would promise a safety that is not there.
    pub fn new<'a>(named: impl IntoIterator<Item = (Slot, &'a str)>) -> Self {
        let mut by_name = BTreeMap::<String, Vec<Slot>>::new();
        for (slot, name) in named {
            by_name.entry(name.to_lowercase()).or_default().push(slot);
        }
        let shared = by_name.values().filter(|slots| slots.len() > 1);
        Self(shared.flat_map(|slots| slots.iter().map(|slot| (*slot, slots[0]))).collect())
    }

    /// Whether any two members fail together.
    pub fn are_shared(&self) -> bool {
        !self.0.is_empty()
    }

    /// The member that stands for this one's domain.
    pub(super) fn of(&self, slot: Slot) -> Slot {
        self.0.get(&slot).copied().unwrap_or(slot)
    }

    /// How many of `slots` are in the domain of `slot`.
    pub(super) fn count(&self, slots: &[Slot], slot: Slot) -> usize {
        let domain = self.of(slot);
        slots.iter().filter(|other| self.of(**other) == domain).count()
    }

    /// How many of `slots` each domain has, the fewest first.
    pub(super) fn sizes(&self, slots: impl IntoIterator<Item = Slot>) -> Vec<usize> {
        let mut domains: Vec<Slot> = slots.into_iter().map(|slot| self.of(slot)).collect();
        domains.sort_unstable();
        let mut sizes: Vec<usize> = domains.chunk_by(PartialEq::eq).map(<[_]>::len).collect();
        sizes.sort_unstable();
        sizes
    }

    /// How many domains may be lost, whichever they are, so that `needed` of `slots` remain.
    pub fn may_fail(&self, slots: impl IntoIterator<Item = Slot>, needed: usize) -> usize {
        let sizes = self.sizes(slots);
        let mut left: usize = sizes.iter().sum();
        let leaves_enough = |size: &&usize| {
            left -= **size;
            left >= needed
        };
        sizes.iter().rev().take_while(leaves_enough).count()
    }

    /// The most shards that one domain has when a stripe is spread evenly over `members`.
    pub(super) fn level(&self, members: impl IntoIterator<Item = Slot>, shards: usize) -> usize {
        let sizes = self.sizes(members);
        let held_at = |level: usize| sizes.iter().map(|size| level.min(*size)).sum::<usize>();
        (1..shards).find(|level| held_at(*level) >= shards.min(held_at(shards))).unwrap_or(shards)
    }

    /// Whether moving a shard leaves the stripe spread at least as evenly.
    pub fn allow_move(&self, slots: &[Slot], from: Slot, to: Slot) -> bool {
        self.of(from) == self.of(to) || self.count(slots, to) < self.count(slots, from)
    }
}

impl Roster {
    fn domain_of<'a>(&'a self, member: &'a Member) -> Option<&'a str> {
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

impl Pool {
    pub fn domains(&self) -> Domains {
        let roster = self.roster.read();
        Domains::new(roster.members.iter().filter_map(|it| Some((it.slot, roster.domain_of(it)?))))
    }

    /// As if the location of this name had been given the domain from the start.
    pub fn set_domain(&self, name: &str, domain: &str) {
        let mut roster = self.roster.write();
        for site in roster.sites.iter_mut().filter(|site| site.location.name() == name) {
            site.location = site.location.clone().with_domain(domain);
        }
        // The member keeps it even if its location is then replaced.
        roster.members = roster.members.iter().map(|member| roster.current(member)).collect();
    }
}
