//! The journal, as its one writer sees it.
//!
//! - A record is sent only once the one before it is on a quorum.
//! - A record that was sent is never changed. If it is in doubt, the same bytes are sent again.
//! - A copy counts only if its backend afterwards showed its label and no later claim.

mod claim;
mod copies;
mod history;
mod record;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use mendfs_stripe::format::{Area, Claim, Key};
use mendfs_stripe::{Backend, Epoch, Fault, Pool, Position, fan_out};

pub use self::claim::Bid;
pub use self::copies::{Audit, Depth, Holdings};
pub use self::history::History;
pub use self::record::{Checkpoint, Header, Record, Writer};
use crate::{Changes, Error, Result};

/// What fetching one more record costs a replay, in bytes of a checkpoint.
const RECORD_COST_BYTES: u64 = 16 << 10;
/// A replay that costs less than this is never worth a checkpoint.
const CHEAP_REPLAY_BYTES: u64 = 16 << 20;
/// A bidder that loses withdraws its claim. One that is still there after these looks has won.
const FENCE_LOOKS: u32 = 3;
const FENCE_PAUSE: Duration = Duration::from_millis(300);

pub struct Journal {
    pool: Arc<Pool>,
    claim: Claim,
    writer: Writer,
    tip: Position,
    checkpoint: Option<Checkpoint>,
    /// The records that follow the checkpoint, and their sizes.
    chain: Vec<(Position, u64)>,
    in_doubt: Option<Staged>,
}

struct Staged {
    position: Position,
    checkpoint: Option<Checkpoint>,
    bytes: Bytes,
}

impl Journal {
    /// Writes a new volume's first record, to every backend.
    pub async fn create(pool: &Pool, changes: &Changes) -> Result<()> {
        let header = Header { released: true, members: pool.members(), ..Header::default() };
        let key = Key::Record(Position::default());
        let bytes = Record::encode(pool.volume(), key, &header, changes)?;
        replicate(pool, key, &bytes, header.members.len()).await
    }

    /// Starts the bid's epoch with a record that names its predecessor.
    /// `history` must have been read from the bid's backends, after it was placed.
    pub async fn begin(
        pool: Arc<Pool>,
        bid: Bid,
        history: &History,
        writer: Writer,
    ) -> Result<Self> {
        let quorum = pool.journal_quorum(pool.least_write_quorum());
        // The last writer may have died with its last record on one backend. We build on it now.
        let tip = Key::Record(history.tip);
        let adopt =
            async { replicate(&pool, tip, &history.fetch(tip).await?.stored, quorum).await };
        if let Err(error) = adopt.await {
            bid.withdraw().await;
            return Err(error);
        }
        let mut journal = Self {
            pool,
            claim: bid.claim,
            writer,
            tip: history.tip,
            checkpoint: history.header.checkpoint,
            chain: history.since_checkpoint(),
            in_doubt: None,
        };
        journal.stage(&Changes::default(), None, false)?;
        journal.settle(quorum).await.map(|()| journal)
    }

    pub fn epoch(&self) -> Epoch {
        self.claim.epoch
    }

    /// The last record known to be on a quorum.
    pub fn tip(&self) -> Position {
        self.tip
    }

    /// Fixes the next record, for [`Journal::settle`] to send. The one before must have settled.
    ///
    /// A `checkpoint` takes effect with it, and so `changes` must reach past the end of its scan.
    pub fn stage(
        &mut self,
        changes: &Changes,
        checkpoint: Option<Checkpoint>,
        released: bool,
    ) -> Result<()> {
        if self.in_doubt.is_some() {
            return Err(Error::Local("a journal record is still in doubt".into()));
        }
        let last = || Error::Damaged("a record has the last possible number".into());
        let seq = self.tip.seq.checked_add(1).ok_or_else(last)?;
        let position = Position { epoch: self.epoch(), seq };
        let checkpoint = checkpoint.or(self.checkpoint);
        let (previous, writer, members) =
            (Some(self.tip), self.writer.clone(), self.pool.members());
        let header = Header { previous, writer, released, members, checkpoint };
        let bytes = Record::encode(self.pool.volume(), Key::Record(position), &header, changes)?;
        self.in_doubt = Some(Staged { position, checkpoint, bytes });
        Ok(())
    }

    /// Sends the staged record, if there is one. `Ok` means that it may be acknowledged.
    pub async fn settle(&mut self, quorum: usize) -> Result<()> {
        let Some(staged) = &self.in_doubt else { return Ok(()) };
        self.fenced(Some((Key::Record(staged.position), &staged.bytes)), quorum).await?;
        (self.tip, self.checkpoint) = (staged.position, staged.checkpoint);
        self.chain.push((staged.position, staged.bytes.len() as u64));
        let base = self.checkpoint.map(|checkpoint| checkpoint.after.seq);
        self.chain.drain(..self.chain.partition_point(|(position, _)| Some(position.seq) <= base));
        self.in_doubt = None;
        Ok(())
    }

    /// Fails unless this was still the only writer at some moment after the call began.
    pub async fn confirm(&self, quorum: usize) -> Result<()> {
        self.fenced(None, quorum).await
    }

    async fn fenced(&self, object: Option<(Key, &Bytes)>, quorum: usize) -> Result<()> {
        let (epoch, pool) = (self.epoch(), &self.pool);
        for _ in 0..FENCE_LOOKS {
            let mut outcomes = fan_out(pool.online(), quorum, |backend| async move {
                if let Some((key, bytes)) = object {
                    backend.put(key, bytes.clone()).await?;
                }
                Ok(backend.claims().await?.iter().any(|claim| claim.epoch > epoch))
            })
            .await;
            let answered = pool.require(&outcomes, quorum);
            let all = outcomes.len();
            outcomes.retain(|(_, later_claim)| *later_claim != Ok(true));
            // A claim on too few backends to keep us from a quorum is one that never won.
            let outvoted = pool.members().len().saturating_sub(all - outcomes.len()) < quorum;
            if !outvoted {
                return Ok(answered.and(pool.require(&outcomes, quorum))?);
            }
            tokio::time::sleep(FENCE_PAUSE).await;
        }
        Err(Error::Superseded)
    }

    pub fn records_since_checkpoint(&self) -> usize {
        self.chain.len()
    }

    /// Once the records cost a replay as much as the last checkpoint does. All checkpoints
    /// together then cost no more than a multiple of the changes made.
    pub fn wants_checkpoint(&self) -> bool {
        let records: u64 = self.chain.iter().map(|(_, bytes)| bytes + RECORD_COST_BYTES).sum();
        records >= self.checkpoint.map_or(0, |checkpoint| checkpoint.bytes).max(CHEAP_REPLAY_BYTES)
    }

    pub fn holdings(&self) -> Holdings {
        let parts = self.checkpoint.into_iter().flat_map(Checkpoint::keys);
        let records = self.chain.iter().map(|(position, _)| Key::Record(*position));
        Holdings { keys: parts.chain(records).collect(), claim: Some(self.claim) }
    }

    /// Lists, on a backend, the claims, records and checkpoints that no recovery will ever need.
    /// The future borrows nothing, so commits go on meanwhile.
    pub fn obsolete(
        &self,
        backend: Arc<Backend>,
    ) -> impl Future<Output = Result<Vec<(Key, u64)>, Fault>> + use<> {
        let (epoch, tip, checkpoint) = (self.epoch(), self.tip, self.checkpoint);
        let chain: Vec<Position> = self.chain.iter().map(|(position, _)| *position).collect();
        let is_obsolete = move |key| match key {
            Key::Claim(claim) => claim.epoch < epoch,
            Key::Record(position) => position < tip && chain.binary_search(&position).is_err(),
            // Past our checkpoint lie those of later writers, and the one that we are writing.
            Key::Checkpoint(after, _) => match checkpoint.map(|checkpoint| checkpoint.after) {
                Some(ours) if after <= ours => after < ours,
                _ => after.epoch < epoch,
            },
            Key::Label(..) | Key::Shard(..) => false,
        };
        async move {
            let mut found = Vec::new();
            for area in [Area::Head, Area::Journal, Area::Checkpoints] {
                let objects = backend.list(area, None).await?;
                // A backend that lags keeps its newest record. With none, it would not contradict
                // the old history on a backend that was replaced and has come back.
                let newest = objects.iter().map(|o| o.key).max().filter(|_| area == Area::Journal);
                let objects = objects.into_iter().filter(|o| Some(o.key) != newest);
                found.extend(objects.filter(|o| is_obsolete(o.key)).map(|o| (o.key, o.bytes)));
            }
            Ok(found)
        }
    }
}

impl Checkpoint {
    /// One with no parts yet. Each attempt needs an `after` of its own, as keys are never reused.
    pub fn begin(after: Position) -> Self {
        Self { after, parts: 0, bytes: 0 }
    }

    pub async fn add_part(&mut self, pool: &Pool, rows: &Changes, quorum: usize) -> Result<()> {
        if self.parts == Self::MOST_PARTS {
            return Err(Error::Local("a checkpoint has too many parts; raise `memory`".into()));
        }
        let key = Key::Checkpoint(self.after, self.parts);
        let bytes = Record::encode(pool.volume(), key, &Header::default(), rows)?;
        replicate(pool, key, &bytes, quorum).await?;
        self.parts += 1;
        self.bytes += bytes.len() as u64;
        Ok(())
    }
}

async fn replicate(pool: &Pool, key: Key, bytes: &Bytes, quorum: usize) -> Result<()> {
    let put = |backend: Arc<Backend>| async move { backend.put(key, bytes.clone()).await };
    Ok(pool.require(&fan_out(pool.online(), quorum, put).await, quorum)?)
}
