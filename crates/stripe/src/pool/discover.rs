//! Labelling backends, and finding a volume by its labels.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use mendfs_code::Geometry;

use super::{Member, Pool, Site};
use crate::backend::{Backoff, await_most};
use crate::bell::Bell;
use crate::format::{Area, FormatError, Key, Label};
use crate::{Backend, BackendId, Error, Fault, Location, Outage, Reason, Result, Slot, VolumeId};

/// How long an open waits for the rest once most backends have answered. They can join later.
const OPEN_GRACE: Duration = Duration::from_secs(3);

impl Site {
    fn new(location: Location, found: Result<Arc<Backend>, Outage>) -> Self {
        Self { location, found, backoff: Backoff::new() }
    }
}

impl Pool {
    /// Labels empty locations as the members of a new volume. A failure leaves no label.
    pub async fn create(locations: &[Location], geometry: Geometry) -> Result<Arc<Self>> {
        Self::create_as(locations, Label::new(geometry, None)).await
    }

    pub async fn create_as(locations: &[Location], label: Label) -> Result<Arc<Self>> {
        let geometry = label.geometry;
        let (given, needed) = (locations.len(), geometry.shards());
        if given < needed {
            return Err(Error::Refused(format!(
                "{}+{} needs at least {needed} backends and {given} were given; \
                 add backends, or lower --data or --parity",
                geometry.data(),
                geometry.parity(),
            )));
        }
        check_names(locations)?;
        join_all(locations.iter().map(require_empty)).await.into_iter().collect::<Result<()>>()?;
        let pool = Self::new(label, Vec::new(), Bell::default());
        let mut members = Vec::new();
        // One after another, so that a place named twice shows the label it was just given.
        for (slot, location) in (0..).zip(locations) {
            match pool.enlist(location.clone()).await {
                Ok(backend) => {
                    members.push(Member::new(Slot(slot), backend.id(), backend.name()));
                    pool.attach(backend, None);
                }
                Err(error) => {
                    pool.erase_all().await;
                    return Err(error);
                }
            }
            pool.set_members(members.clone());
        }
        Ok(pool)
    }

    /// Undoes [`Pool::create`], as far as the backends allow.
    pub async fn erase_all(&self) {
        let backends: Vec<_> = self.roster.read().backends().cloned().collect();
        join_all(backends.iter().map(|backend| backend.erase())).await;
    }

    /// Finds the volume that most of the locations belong to. It has no members yet.
    pub async fn open(locations: Vec<Location>) -> Result<Arc<Self>> {
        check_names(&locations)?;
        let listings = locations.iter().map(Location::head).collect();
        let heads: Vec<_> = await_most(listings, locations.len() / 2 + 1, OPEN_GRACE)
            .await
            .into_iter()
            .map(|head| match head {
                Some(head) => head.map_err(Outage::from),
                None => Err(Reason::Unreachable.because("it does not answer")),
            })
            .collect();

        let mut votes = BTreeMap::<VolumeId, usize>::new();
        for head in heads.iter().flatten() {
            // One vote each, however many labels a backend shows.
            for volume in BTreeSet::from_iter(head.labels.iter().map(|(volume, _)| *volume)) {
                *votes.entry(volume).or_default() += 1;
            }
        }
        let Some((&volume, most)) = votes.iter().max_by_key(|(_, count)| **count) else {
            let problems: String = std::iter::zip(&locations, &heads)
                .filter_map(|(l, head)| Some(format!("; {}: {}", l.name(), head.as_ref().err()?)))
                .collect();
            return Err(Error::NoVolume(format!(
                "no backend has a label; mount the disks, or run `mendfs init` to make a new \
                 volume{problems}"
            )));
        };
        if votes.values().filter(|count| *count == most).count() > 1 {
            return Err(Error::Refused(
                "the backends belong to different volumes; list those of one volume only".into(),
            ));
        }

        let changes = Bell::default();
        let mut sites: Vec<Site> = Vec::new();
        for (location, head) in std::iter::zip(locations, heads) {
            let found = head.and_then(|head| head.identify(volume)).and_then(|id| {
                match sites.iter().flat_map(|site| &site.found).find(|other| other.id() == id) {
                    Some(other) => Err(Reason::Duplicate
                        .because(format!("it is the same backend as {}", other.name()))),
                    None => Ok(Backend::new(location.clone(), volume, id, changes.clone())),
                }
            });
            if let Err(reason) = &found {
                tracing::warn!(backend = location.name(), %reason, "backend is offline");
            }
            sites.push(Site::new(location, found));
        }
        let label = read_label(volume, sites.iter().flat_map(|site| &site.found).collect()).await?;
        Ok(Self::new(label, sites, changes))
    }

    /// Labels a location. The caller attaches it and makes it a member.
    pub async fn enlist(&self, location: Location) -> Result<Arc<Backend>> {
        let refused = |why| Error::Refused(format!("{location:?} cannot be used: {why}"));
        let head = location.head().await.map_err(|fault| unusable(&location, &fault))?;
        let backend = |id| Backend::new(location.clone(), self.volume(), id, self.changes.clone());
        if !head.labels.is_empty() {
            let id = head.identify(self.volume()).map_err(|outage| refused(outage.detail))?;
            for member in self.members() {
                let source = member.sources.into_iter().find(|source| source.id == id);
                if let Some(name) =
                    source.map(|s| s.name).or((member.id == id).then_some(member.name))
                {
                    return Err(refused(format!("it is the same place as {name}")));
                }
            }
            // A former member, or an interrupted attempt. Its shards may well still be good.
            let former = backend(id);
            former.delete(vec![former.label_key()]).await.map_err(|f| unusable(&location, &f))?;
        }
        let backend = backend(BackendId::random());
        if let Err(fault) = backend.put_first_label(&self.label).await {
            // The put may have landed all the same.
            let _ = backend.delete(vec![backend.label_key()]).await;
            return Err(unusable(&location, &fault));
        }
        backend.measure().await;
        Ok(backend)
    }

    /// Puts a backend in the place of the one with its name, if there is one. That one stays
    /// attached too if it is given another name.
    pub fn attach(&self, backend: Arc<Backend>, old_becomes: Option<&str>) {
        let sites = &mut self.roster.write().sites;
        let site = Site::new(backend.location().clone(), Ok(backend));
        let (Some(old), Some(name)) = (install(sites, site), old_becomes) else { return };
        let location = old.location.renamed(name);
        let renamed = |old: Arc<Backend>| old.renamed(location.clone(), self.changes.clone());
        install(sites, Site::new(location.clone(), old.found.map(renamed)));
    }

    /// Looks for a member at a new location, in place of the one with that name.
    pub async fn relocate(&self, location: Location) {
        let unknown = Reason::Unreachable.because("it has not been looked at yet");
        install(&mut self.roster.write().sites, Site::new(location, Err(unknown)));
        self.probe_all().await;
    }

    /// Starts to look at those of the locations that are new. One takes the place of another with
    /// its name only if it shows this volume's label.
    pub async fn learn(&self, locations: Vec<Location>) {
        for location in locations {
            let mut seats = self.seats().into_iter().filter(|seat| !seat.url.is_empty());
            let is_ours =
                async || location.head().await.is_ok_and(|it| it.identify(self.volume()).is_ok());
            match seats.find(|seat| seat.name == location.name()) {
                Some(seat) if seat.url == location.url() || !is_ours().await => {}
                _ => self.relocate(location).await,
            }
        }
    }

    /// The member that the label at `location` names, if any.
    pub async fn member_at(&self, location: &Location) -> Option<Member> {
        let id = location.head().await.ok()?.identify(self.volume()).ok()?;
        self.members().into_iter().find(|member| member.id == id)
    }

    /// Stops looking at a location whose member has left.
    pub fn dismiss(&self, name: &str) {
        self.roster.write().sites.retain(|site| site.location.name() != name);
    }
}

/// Returns the site that had the same name.
fn install(sites: &mut Vec<Site>, site: Site) -> Option<Site> {
    match sites.iter_mut().find(|old| old.location.name() == site.location.name()) {
        Some(old) => return Some(std::mem::replace(old, site)),
        None => sites.push(site),
    }
    None
}

fn check_names(locations: &[Location]) -> Result<()> {
    for (at, location) in locations.iter().enumerate() {
        if locations[..at].iter().any(|other| other.name() == location.name()) {
            let name = location.name();
            return Err(Error::Refused(format!("two backends are named {name:?}; rename one")));
        }
    }
    Ok(())
}

fn unusable(location: &Location, fault: &Fault) -> Error {
    Error::Unavailable(format!("{location:?} cannot be used: {fault}"))
}

async fn require_empty(location: &Location) -> Result<()> {
    for area in Area::ALL {
        let found = location.peek(area, 8).await.map_err(|fault| unusable(location, &fault))?;
        let what = match found.iter().map(|object| object.key).min() {
            None => continue,
            Some(Key::Label(volume, _)) => format!("already belongs to volume {volume}"),
            Some(_) => "holds objects of a volume".into(),
        };
        return Err(Error::Refused(format!("{location:?} {what}; choose an empty place")));
    }
    Ok(())
}

/// Any intact label will do, unless one of them asks for what this build lacks.
async fn read_label(volume: VolumeId, backends: Vec<&Arc<Backend>>) -> Result<Label> {
    let mut reads = Vec::new();
    for backend in &backends {
        reads.push(async move {
            backend.measure().await;
            let bytes = backend.get(backend.label_key()).await?;
            match Label::decode(volume, backend.id(), &bytes) {
                Err(FormatError::Corrupt) => Err(backend.found_corrupt(backend.label_key())),
                decoded => Ok(decoded),
            }
        });
    }
    let (mut label, mut problems) = (None, String::new());
    let reads = await_most(reads, 1, OPEN_GRACE).await;
    // The volume's id vouches for an encrypted label, so those that differ from it are forged.
    if let Some(signed) = reads.iter().flatten().flatten().flatten().find(|it| it.is_encrypted()) {
        return Ok(signed.clone());
    }
    for (backend, read) in std::iter::zip(&backends, reads) {
        match read {
            Some(Ok(Ok(read))) => label = label.or(Some(read)),
            Some(Ok(Err(why))) => {
                return Err(Error::Refused(format!("cannot open the volume: {why}")));
            }
            Some(Err(fault)) => problems += &format!("; {}: {fault}", backend.name()),
            None => {}
        }
    }
    label.ok_or(Error::Unavailable(format!("no backend's label can be read{problems}")))
}
