//! Every backend has a whole copy of each record and checkpoint part. This reads and mends them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::{self, FuturesUnordered};
use mendfs_stripe::format::{Area, Claim, FormatError, Key, envelope};
use mendfs_stripe::{Backend, Fault, Pool, VolumeId, fan_out};

use super::Record;
use crate::{Error, Result};

/// How long one copy may take before the next is asked for too.
const HEDGE: Duration = Duration::from_secs(1);
const PARALLEL_OBJECTS: usize = 4;

async fn get(backend: &Backend, volume: VolumeId, key: Key) -> Result<Result<Record>, Fault> {
    match Record::decode(volume, key, backend.get(key).await?) {
        Ok(record) => Ok(Ok(record)),
        Err(FormatError::Corrupt) => Err(backend.found_corrupt(key)),
        Err(unknown) => {
            Ok(Err(mendfs_stripe::Error::Refused(format!("cannot read {key}: {unknown}")).into()))
        }
    }
}

/// The first intact copy. [`Error::Damaged`] means that every one was seen to be missing or corrupt.
pub(super) async fn fetch(volume: VolumeId, key: Key, holders: &[Arc<Backend>]) -> Result<Record> {
    let mut holders: Vec<&Arc<Backend>> = holders.iter().collect();
    holders.sort_by_key(|backend| (!backend.is_readable(), backend.is_slow()));
    let (mut waiting, mut running) = (holders.into_iter(), FuturesUnordered::new());
    let mut asked: Vec<&Arc<Backend>> = Vec::new();
    let mut error = Error::Damaged(format!("no backend has an intact copy of {key}"));
    loop {
        if let Some(backend) = waiting.next() {
            asked.push(backend);
            running.push(async move { (backend, get(backend, volume, key).await) });
        }
        let (backend, result) = match tokio::time::timeout(HEDGE, running.next()).await {
            Ok(Some(answer)) => answer,
            Ok(None) => return Err(error),
            Err(_) => continue,
        };
        match result {
            Ok(record) => {
                let overtaken = asked.iter().take_while(|other| !Arc::ptr_eq(other, backend));
                overtaken.for_each(|other| other.mark_slow(key, 0..1));
                return record;
            }
            Err(Fault::Unreachable(why) | Fault::Refused(why)) => {
                let why = format!("cannot read {key} from {}: {why}", backend.name());
                error = mendfs_stripe::Error::Unavailable(why).into();
            }
            Err(_) => {}
        }
        asked.retain(|other| !Arc::ptr_eq(other, backend));
    }
}

/// How closely an audit looks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    /// Lists the copies, and reads only those whose sizes disagree.
    Presence,
    /// Reads every copy.
    Deep,
}

/// What an audit found.
#[derive(Debug, Default)]
pub struct Audit {
    pub mended: u64,
    /// Copies that are still missing or corrupt: the backend's name, the key, and which.
    pub unmended: Vec<(String, Key, Fault)>,
    /// Some object has no intact copy. Only a new checkpoint makes the history whole again.
    pub broken: bool,
}

/// The metadata that every backend should have.
#[derive(Clone, Debug)]
pub struct Holdings {
    pub(super) keys: Vec<Key>,
    /// Of the writer. An audit mends nothing without one.
    pub(super) claim: Option<Claim>,
}

impl Holdings {
    /// The same holdings, to be looked at only.
    #[must_use]
    pub fn read_only(self) -> Self {
        Self { claim: None, ..self }
    }

    pub fn needs(&self, key: Key) -> bool {
        matches!(key, Key::Label(..) | Key::Claim(_)) || self.keys.contains(&key)
    }

    /// Checks the label and these objects on each of `backends`. A writer also mends them.
    pub async fn audit(&self, pool: &Pool, backends: Vec<Arc<Backend>>, depth: Depth) -> Audit {
        let mut audit = Audit::default();
        let listings = fan_out(backends, pool.geometry().data(), |backend| async move {
            let mut sizes = BTreeMap::new();
            for area in [Area::Head, Area::Journal, Area::Checkpoints] {
                backend
                    .visit(area, None, |object| _ = sizes.insert(object.key, object.bytes))
                    .await?;
            }
            Ok((sizes, backend.get(backend.label_key()).await))
        });
        let mut listed = Vec::new();
        for (backend, listing) in listings.await {
            let Ok((sizes, label)) = listing else { continue };
            let (key, right) = (backend.label_key(), pool.label().encode(backend.id()));
            match label {
                Ok(label) if label == right => {}
                Ok(_) => {
                    self.mend(&backend, key, backend.found_corrupt(key), &right, &mut audit).await
                }
                Err(Fault::Corrupt) => {
                    self.mend(&backend, key, Fault::Corrupt, &right, &mut audit).await
                }
                Err(_) => {}
            }
            if let Some(key) = self.claim.map(Key::Claim).filter(|key| !sizes.contains_key(key)) {
                let claim = envelope::seal(pool.volume(), &key.to_string(), &[]);
                self.mend(&backend, key, Fault::Missing, &claim, &mut audit).await;
            }
            listed.push((backend, sizes));
        }
        let mut checks = Vec::new();
        for key in &self.keys {
            checks.push(self.audit_one(pool.volume(), *key, &listed, depth));
        }
        let mut checks = stream::iter(checks).buffer_unordered(PARALLEL_OBJECTS);
        while let Some(one) = checks.next().await {
            audit.mended += one.mended;
            audit.unmended.extend(one.unmended);
            audit.broken |= one.broken;
        }
        audit
    }

    async fn audit_one(
        &self,
        volume: VolumeId,
        key: Key,
        listed: &[(Arc<Backend>, BTreeMap<Key, u64>)],
        depth: Depth,
    ) -> Audit {
        let mut sizes = listed.iter().filter_map(|(_, sizes)| sizes.get(&key));
        let agree = sizes.next().is_none_or(|first| sizes.all(|size| size == first));
        let (mut holders, mut lacking) = (Vec::new(), Vec::new());
        for (backend, sizes) in listed.iter().filter(|(backend, _)| backend.is_online()) {
            let copy = match sizes.get(&key) {
                None => Err(Fault::Missing),
                Some(_) if agree && depth == Depth::Presence => Ok(()),
                Some(_) => get(backend, volume, key).await.map(drop),
            };
            match copy {
                Ok(()) => holders.push(backend.clone()),
                Err(Fault::Unreachable(_) | Fault::Refused(_)) => {}
                Err(fault) => lacking.push((backend, fault)),
            }
        }
        let mut audit = Audit::default();
        if lacking.is_empty() {
            return audit;
        }
        let good = fetch(volume, key, &holders).await;
        audit.broken = matches!(good, Err(Error::Damaged(_)));
        for (backend, fault) in lacking {
            match &good {
                Ok(good) => self.mend(backend, key, fault, &good.stored, &mut audit).await,
                Err(_) => audit.unmended.push((backend.name().into(), key, fault)),
            }
        }
        audit
    }

    async fn mend(
        &self,
        backend: &Backend,
        key: Key,
        fault: Fault,
        good: &bytes::Bytes,
        audit: &mut Audit,
    ) {
        if self.claim.is_some() && backend.put(key, good.clone()).await.is_ok() {
            audit.mended += 1;
        } else {
            audit.unmended.push((backend.name().into(), key, fault));
        }
    }
}
