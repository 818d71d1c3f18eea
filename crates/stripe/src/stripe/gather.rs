//! Fetching what a plan needs, and changing the plan when a shard fails or is late.
//!
//! Reads and repairs differ only in their planner: a function from the usable shards to a
//! [`Recipe`]. Each contiguous run is one request, and no gap is ever downloaded.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use mendfs_code::{Plan, ShardSet};
use tokio::time::{Instant, sleep_until};

use super::thrift::Aim;
use super::{Flaws, Run, Span, Stripe, outside};
use crate::backend::Mark;
use crate::buffer::Buffer;
use crate::format::Checker;
use crate::{Backend, Error, Fault, Holders, Pool, Result};

/// No read is called late before this.
const LEAST_PATIENCE: Duration = Duration::from_millis(500);
/// Reads above this size are timed apart from those below.
const LARGE_READ_BYTES: usize = 256 << 10;

/// How long reads usually take, over the whole pool. Only what is slow beside the rest is late.
#[derive(Default)]
pub(crate) struct Pace {
    usual_micros: [AtomicU64; 2],
}

impl Pace {
    fn usual(&self, bytes: usize) -> &AtomicU64 {
        &self.usual_micros[usize::from(bytes > LARGE_READ_BYTES)]
    }

    fn record(&self, bytes: usize, took: Duration) {
        let usual = self.usual(bytes);
        let mean = (usual.load(Ordering::Relaxed) * 7 + took.as_micros() as u64) / 8;
        usual.store(mean, Ordering::Relaxed);
    }

    fn patience(&self, bytes: usize) -> Duration {
        LEAST_PATIENCE.max(Duration::from_micros(self.usual(bytes).load(Ordering::Relaxed) * 3))
    }

    pub(crate) fn longest_patience(&self) -> Duration {
        self.patience(0).max(self.patience(usize::MAX))
    }
}

/// What was asked of the backends.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    pub bytes: u64,
    pub requests: u64,
}

/// A plan of the code, applied to the same stored range of each of its symbols.
pub(super) struct Step {
    pub plan: Arc<Plan>,
    pub columns: Range<usize>,
}

/// One way to get what is wanted.
#[derive(Default)]
pub(super) struct Recipe {
    /// Stored ranges, by shard, that are wanted as they are.
    pub direct: Vec<(usize, Range<usize>)>,
    pub steps: Vec<Step>,
}

impl Step {
    fn range(&self, position: usize, symbol_bytes: usize) -> Range<usize> {
        position * symbol_bytes + self.columns.start..position * symbol_bytes + self.columns.end
    }

    /// Gives, for each shard that the plan makes, its index, the stored offset and the bytes.
    pub(super) fn run(&self, fetched: &Span) -> Result<Vec<(usize, usize, Buffer)>> {
        let (symbol_bytes, width) = (fetched.layout.symbol_bytes(), self.columns.len());
        let inputs =
            self.plan.inputs().iter().map(|symbol| {
                fetched.stored(symbol.shard, &self.range(symbol.position, symbol_bytes))
            });
        let inputs: Vec<&[u8]> = inputs.collect::<Option<_>>().ok_or_else(outside)?;
        let by_shard = self.plan.outputs().chunk_by(|a, b| a.shard == b.shard);
        let mut made: Vec<_> = by_shard
            .map(|symbols| {
                let start = self.range(symbols[0].position, symbol_bytes).start;
                (symbols[0].shard, start, Buffer::new(symbols.len() * width))
            })
            .collect();
        let mut outputs: Vec<&mut [u8]> =
            made.iter_mut().flat_map(|(_, _, buffer)| buffer.chunks_mut(width)).collect();
        self.plan.run(&inputs, &mut outputs)?;
        Ok(made)
    }
}

impl Recipe {
    /// The runs to fetch: sorted, with those that touch joined.
    pub(super) fn needs(&self, symbol_bytes: usize) -> Vec<(usize, Range<usize>)> {
        let mut needs = self.direct.clone();
        for step in &self.steps {
            let inputs = step.plan.inputs().iter();
            needs.extend(
                inputs.map(|input| (input.shard, step.range(input.position, symbol_bytes))),
            );
        }
        needs.sort_unstable_by_key(|(shard, range)| (*shard, range.start));
        needs.dedup_by(|(shard, next), (kept_shard, kept)| {
            let joins = shard == kept_shard && next.start <= kept.end;
            if joins {
                kept.end = kept.end.max(next.end);
            }
            joins
        });
        needs
    }
}

struct Request {
    shard: usize,
    range: Range<usize>,
    began: Instant,
    /// How its link stood then.
    mark: Mark,
    /// When it is next worth asking whether it is late.
    due: Instant,
    is_late: bool,
    finished: bool,
}

impl Request {
    /// Another request would only join the queue on a link that is full, so that is an excuse.
    fn judge(&mut self, now: Instant, pace: &Pace) {
        if self.finished || self.is_late || now < self.due {
            return;
        }
        self.due = self.began + pace.patience(self.range.len());
        if self.due <= now {
            self.is_late = !self.mark.link_is_to_blame(self.range.len());
            self.due = now + LEAST_PATIENCE;
        }
    }
}

pub(super) struct Gather<'a> {
    pool: &'a Pool,
    stripe: &'a Stripe,
    checker: Checker,
    /// For [`Aim::Time`], another recipe is started beside one that is late.
    aim: Aim,
    /// Of shards that failed while their backends went on serving.
    pub flaws: Flaws,
    pub cost: Cost,
}

impl<'a> Gather<'a> {
    pub(super) fn new(pool: &'a Pool, stripe: &'a Stripe, checker: Checker, aim: Aim) -> Self {
        Self { pool, stripe, checker, aim, flaws: Flaws::default(), cost: Cost::default() }
    }

    /// Fetches until some recipe has all that it needs. `doubtful` shards are a last resort.
    pub(super) async fn run(
        &mut self,
        doubtful: ShardSet,
        planner: impl Fn(ShardSet) -> Option<Recipe>,
    ) -> Result<(Recipe, Span)> {
        let (pool, stripe, checker) = (self.pool, self.stripe, self.checker);
        let (aim, prices) = (self.aim, pool.prices(stripe));
        let holders: Vec<_> = stripe.slots.iter().map(|slot| pool.holders(*slot)).collect();
        let backends: Vec<_> = holders.iter().map(|holders| holders.iter().next()).collect();
        let having = |test: fn(&Backend) -> bool| -> ShardSet {
            (0..backends.len()).filter(|&i| backends[i].is_some_and(|b| test(b))).collect()
        };
        let mut usable = having(|_| true);
        let mut fetched = Span { layout: checker.layout, runs: Vec::new() };
        let mut requests: Vec<Request> = Vec::new();
        let mut running = FuturesUnordered::new();
        let mut planned: Vec<(ShardSet, bool)> = Vec::new();
        let mut recipes = Vec::new();
        loop {
            let now = Instant::now();
            if aim == Aim::Time {
                requests.iter_mut().for_each(|request| request.judge(now, &pool.pace));
            }
            let late: ShardSet =
                requests.iter().filter(|r| r.is_late && !r.finished).map(|r| r.shard).collect();
            let (away, slow) = (doubtful | having(|b| !b.is_readable()), having(Backend::is_slow));

            let choices =
                [away | slow | late, away | late, away | slow, away, doubtful, ShardSet::EMPTY];
            let possible = choices.into_iter().map(|avoid| usable - avoid).any(|shards| {
                if let Some((_, possible)) = planned.iter().find(|(tried, _)| *tried == shards) {
                    return *possible;
                }
                let recipe = prices.cheapest(aim, shards, &planner);
                planned.push((shards, recipe.is_some()));
                recipe.is_some_and(|recipe| {
                    recipes.push((recipe.needs(checker.layout.symbol_bytes()), recipe));
                    true
                })
            });
            let complete = |needs: &[(usize, Range<usize>)]| {
                needs.iter().all(|(shard, range)| fetched.stored(*shard, range).is_some())
            };
            if let Some(at) = recipes.iter().position(|(needs, _)| complete(needs)) {
                for request in requests.iter().filter(|r| !r.finished && late.contains(r.shard)) {
                    if let Some(backend) = &backends[request.shard] {
                        backend.mark_slow(stripe.key(request.shard), request.range.clone());
                    }
                }
                return Ok((recipes.swap_remove(at).1, fetched));
            }

            for (shard, range) in recipes.last().map_or(&[][..], |(needs, _)| needs) {
                let covers = |r: &Request| {
                    r.shard == *shard && r.range.start <= range.start && range.end <= r.range.end
                };
                if let Some(backend) = backends[*shard]
                    && possible
                    && !requests.iter().any(covers)
                {
                    let (at, shard, range) = (requests.len(), *shard, range.clone());
                    requests.push(Request {
                        shard,
                        range: range.clone(),
                        began: now,
                        mark: backend.location().mark(),
                        due: now + pool.pace.patience(range.len()),
                        is_late: false,
                        finished: false,
                    });
                    self.cost.requests += 1;
                    let holders = &holders[shard];
                    running.push(async move { (at, fetch(holders, &checker, shard, range).await) });
                }
            }
            if !possible || running.is_empty() {
                let damaged = (self.flaws.shards() - self.flaws.withheld()).len();
                let away = backends.len() - usable.len() - damaged;
                return Err(Error::Unreadable { stripe: stripe.id, damaged, away });
            }

            let awaited = requests.iter().filter(|r| aim == Aim::Time && !r.finished && !r.is_late);
            let next_late = awaited.map(|request| request.due).min();
            let (at, result) = tokio::select! {
                biased;
                Some(done) = running.next() => done,
                () = sleep_until(next_late.unwrap_or(now)), if next_late.is_some() => continue,
            };
            let request = &mut requests[at];
            request.finished = true;
            match result {
                Ok(run) => {
                    pool.pace.record(run.bytes.len(), request.began.elapsed());
                    self.cost.bytes += run.bytes.len() as u64;
                    fetched.runs.push(run);
                }
                Err((fault, wasted_bytes)) => {
                    self.cost.bytes += wasted_bytes as u64;
                    usable = usable.without(request.shard);
                    if fault.is_damage() || holders[request.shard].member_is_readable() {
                        self.flaws.add(request.shard, fault.into());
                    }
                }
            }
        }
    }
}

/// A checked run, or the fault and the bytes that were downloaded in vain.
async fn fetch(
    holders: &Holders,
    checker: &Checker,
    shard: usize,
    range: Range<usize>,
) -> Result<Run, (Fault, usize)> {
    let (key, start) = (crate::format::Key::Shard(checker.stripe, shard), range.start);
    let (range, wasted_bytes) = (&range, &AtomicUsize::new(0));
    let read = holders.read(holders.iter(), |backend| async move {
        let bytes = backend.get_range(key, range.clone()).await?;
        if !checker.verify(shard, start, &bytes) {
            wasted_bytes.fetch_add(bytes.len(), Ordering::Relaxed);
            return Err(backend.found_corrupt(key));
        }
        Ok(Run { shard, start, bytes })
    });
    read.await.map_err(|fault| (fault, wasted_bytes.load(Ordering::Relaxed)))
}
