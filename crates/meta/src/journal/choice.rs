//! Choosing the volume's history among those that the backends hold.
//!
//! A record that has a successor was acknowledged, so a quorum took it. A branch is **possible** if
//! a quorum may still hold its tip or the record before; a member that says nothing may hold
//! anything. The history is the possible branch that accounts for all the others. A greater number
//! decides only between records that a crash left side by side.

use std::sync::Arc;

use mendfs_stripe::{Backend, Member, Pool, Position};

use super::branch::{Branch, contradiction, divergence};
use super::listing::{Listing, Records};
use crate::{Error, Result};

/// The history, and the listings of the backends that agree with it. Each backend that answered is
/// vouched for or set aside.
pub(super) async fn choose(pool: &Pool, listing: Listing) -> Result<(Branch, Listing)> {
    let mut field = Field { pool, evidence: listing.clone(), branches: vec![], corrupt: vec![] };
    for position in listing.positions().into_iter().rev() {
        if !field.branches.iter().any(|branch| branch.line.covers(position)) {
            field.enter(&listing, position).await?;
        }
    }
    if !field.branches.iter().all(|branch| field.is_possible(branch)) {
        // Beside a writer, the last backend to answer is ahead of all that answered before it.
        field.evidence = listing.and_now(pool).await?;
    }
    let before_tips: Vec<_> = field.branches.iter().filter_map(Branch::previous).collect();
    for position in listing.heads().chain(before_tips) {
        let is_settled = |branch: &Branch| {
            branch.tip() == position
                || branch.line.covers(position) && field.is_possible(branch) && field.counts(branch)
        };
        if !field.branches.iter().any(is_settled) {
            field.enter(&listing, position).await?;
        }
    }

    let chosen = field.winner(&listing)?;
    let (mut agreeing, mut diverged) = (Listing(Vec::new()), Vec::new());
    for (backend, records) in &listing.0 {
        match contradiction(pool, &field.branches[chosen].line, backend, records).await? {
            Some(record) => diverged.push((backend, record)),
            None => agreeing.0.push((backend.clone(), records.clone())),
        }
    }
    let members = &field.branches[chosen].header.members;
    let is_member = |backend: &Arc<Backend>| members.iter().any(|m| m.id == backend.id());
    let against = diverged.iter().filter(|(backend, _)| is_member(backend)).count();
    if against > 0 && members.len().saturating_sub(against) < field.quorum(members) {
        return Err(field.dispute(&listing));
    }
    for (backend, record) in diverged {
        backend.set_aside(divergence(pool.label(), backend, record).await);
    }
    agreeing.0.iter().for_each(|(backend, _)| backend.vouch());
    let (usable, k) = (agreeing.backends().into_iter().filter(is_member), pool.geometry().data());
    match usable.count() {
        usable if usable < k => Err(pool.too_few(usable, k).into()),
        _ => Ok((field.branches.swap_remove(chosen), agreeing)),
    }
}

/// The branches that might be the history.
struct Field<'a> {
    pool: &'a Pool,
    /// What the backends are known to have held.
    evidence: Listing,
    branches: Vec<Branch>,
    /// Records with no intact copy.
    corrupt: Vec<(Position, Error)>,
}

impl Field<'_> {
    async fn enter(&mut self, listing: &Listing, position: Position) -> Result<()> {
        match Branch::read(self.pool.label(), listing, position).await {
            Ok(branch) => self.branches.push(branch),
            Err(error @ Error::Damaged(_)) => self.corrupt.push((position, error)),
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// The least that any writer's quorum can have been.
    fn quorum(&self, members: &[Member]) -> usize {
        self.pool.quorum_among(members.len(), self.pool.least_write_quorum())
    }

    /// Whether a quorum of `members` may hold the record, or one that follows from it.
    fn may_be_acknowledged(&self, record: Position, members: &[Member]) -> bool {
        let may_hold = |member: &&Member| {
            let listed = self.evidence.of(member.id).filter(|records| !records.is_empty());
            listed
                .is_none_or(|records| records.contains_key(&record) || self.go_on(records, record))
        };
        members.iter().filter(may_hold).count() >= self.quorum(members)
    }

    /// Whether any of `records` follows from `record`.
    fn go_on(&self, records: &Records, record: Position) -> bool {
        let on_one_line = |later: Position| {
            later.epoch == record.epoch
                || self.branches.iter().any(|b| b.line.covers(record) && b.line.covers(later))
        };
        records.range(record..).any(|(later, _)| later.seq > record.seq && on_one_line(*later))
    }

    fn is_possible(&self, branch: &Branch) -> bool {
        let mut last_two = [branch.tip()].into_iter().chain(branch.previous());
        last_two.any(|record| self.may_be_acknowledged(record, &branch.header.members))
    }

    /// Whether the tip is worth going on from. A record with changes is, even on one backend: its
    /// other copies may have been lost. An epoch's first has none, and may come from a clone.
    fn counts(&self, branch: &Branch) -> bool {
        branch.previous().is_some_and(|previous| previous.epoch == branch.tip().epoch)
            || self.may_be_acknowledged(branch.tip(), &branch.header.members)
    }

    fn winner(&self, listing: &Listing) -> Result<usize> {
        let possible = || self.branches.iter().enumerate().filter(|(_, b)| self.is_possible(b));
        let rank = |(_, branch): &(usize, &Branch)| (self.counts(branch), branch.tip());
        let Some((_, foremost)) = possible().max_by_key(rank) else {
            return Err(match (&self.branches[..], self.corrupt.first()) {
                ([], Some((_, error))) => error.clone(),
                ([], None) => Error::Damaged(
                    "the backends have labels but no journal; was `init` interrupted?".into(),
                ),
                _ => self.dispute(listing),
            });
        };
        // What cannot be read may have been acknowledged, and then nothing older will do.
        let hides_history = |(position, _): &&(Position, Error)| {
            *position > foremost.tip()
                && self.may_be_acknowledged(*position, &foremost.header.members)
        };
        let flaw = self.corrupt.iter().find(hides_history).map(|(_, error)| error);
        if let Some(flaw) = flaw.or(foremost.flaw.as_ref()) {
            return Err(flaw.clone());
        }
        let accounts_for_all = |(_, branch): &(usize, &Branch)| {
            possible().all(|(_, other)| branch.line.explains(other.tip(), other.previous()))
        };
        match possible().filter(accounts_for_all).max_by_key(rank) {
            Some((at, branch)) => branch.flaw.clone().map_or(Ok(at), Err),
            None => Err(self.dispute(listing)),
        }
    }

    /// Names each history with the backends that end on it.
    fn dispute(&self, listing: &Listing) -> Error {
        let side = |branch: &Branch| {
            let tip = branch.tip();
            let ends_here =
                |records: &Records| records.contains_key(&tip) && !self.go_on(records, tip);
            let holders = listing.0.iter().filter(|(_, records)| ends_here(records));
            let names = holders.map(|(backend, _)| backend.name().to_owned());
            let origin = format!("{}, in {}", branch.header.origin(), branch.line.tip().key());
            (names.collect::<Vec<String>>(), origin)
        };
        Error::histories(self.branches.iter().map(side).filter(|(names, _)| !names.is_empty()))
    }
}
