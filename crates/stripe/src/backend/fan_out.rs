//! One call to each of several backends, without waiting long for the slowest.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, timeout_at};

use super::{Backend, Reason};
use crate::Fault;

/// How long the rest get once enough have succeeded, at the least.
const GRACE: Duration = Duration::from_secs(5);

/// A backend, and what it answered.
pub type Outcome<T> = (Arc<Backend>, Result<T, Fault>);

/// Runs `call` on every backend at once, and gives the outcomes in the same order.
///
/// It waits for them all, except that a backend which is still busy long after `enough` others
/// have succeeded is taken offline. It is caught up when it returns.
pub async fn fan_out<T, F>(
    backends: Vec<Arc<Backend>>,
    enough: usize,
    call: impl Fn(Arc<Backend>) -> F,
) -> Vec<Outcome<T>>
where
    F: Future<Output = Result<T, Fault>>,
{
    let calls = backends.iter().cloned().map(call).collect();
    let results = await_most(calls, enough, GRACE).await;
    let straggled = |backend: &Backend| {
        Err(backend.fail(Reason::Unreachable.because("it is far slower than the others")))
    };
    std::iter::zip(backends, results)
        .map(|(backend, result)| {
            let result = result.unwrap_or_else(|| straggled(&backend));
            (backend, result)
        })
        .collect()
}

/// The results of `calls` in order, with `None` for those given up on.
pub(crate) async fn await_most<T, E>(
    calls: Vec<impl Future<Output = Result<T, E>>>,
    enough: usize,
    grace: Duration,
) -> Vec<Option<Result<T, E>>> {
    let began = Instant::now();
    let mut results: Vec<_> = calls.iter().map(|_| None).collect();
    let mut running = FuturesUnordered::new();
    for (at, call) in calls.into_iter().enumerate() {
        running.push(async move { (at, call.await) });
    }
    let mut succeeded = 0;
    while succeeded < enough
        && let Some((at, result)) = running.next().await
    {
        succeeded += usize::from(result.is_ok());
        results[at] = Some(result);
    }
    // The grace grows with the time so far, so that a link that is slow for all drops no one.
    let deadline = Instant::now() + grace.max(began.elapsed() * 2);
    while let Ok(Some((at, result))) = timeout_at(deadline, running.next()).await {
        results[at] = Some(result);
    }
    results
}
