//! The verbs. Those that only send a request and print the answer are here.

mod daemon;
mod demo;
mod doctor;
mod import;
mod init;
mod manual;
mod mount;
mod mountpoint;
mod sample;
mod umount;
mod unit;

use std::path::Path;

use mendfs_config::{Backend, Config, Draft};
use mendfs_volume::{FsckReport, GcReport, Geometry, Inspection, ScrubReport, Status};
use serde::Serialize;

use crate::args::{self, Cli, Format, Verb, Within};
use crate::control::{NewBackend, Request, StatusReply, ask};
use crate::failure::{Exit, Failure, Result};
use crate::report::{self, Invocation, Overview, words};
use crate::{locate, lockout, target, terminal};

pub async fn run(cli: Cli) -> Result<Exit> {
    let given = cli.config.as_deref();
    let load_for = |within: &Within| read(&locate::config(given, within.path.as_deref())?);
    match cli.verb {
        Verb::Demo { dir, from } => demo::run(dir, from).await?,
        Verb::Init(init) => init::run(given, &init).await?,
        Verb::Import(import) => import::run(given, &import).await?,
        Verb::Mount(mount) => return mount::run(given, mount).await,
        Verb::Umount(umount) => umount::run(given, &umount).await?,
        Verb::Status { within, cached, format } => {
            return status(&load_for(&within)?, cached, &format).await;
        }
        Verb::Scrub { within, deep, format, claim } => {
            let config = load_for(&within)?;
            let found: ScrubReport = ask(&config, Request::Scrub { deep }, claim.force).await?;
            show(&format, &found, report::scrub(&found, &Invocation::of(&config)))?;
            return Ok(found.health.into());
        }
        Verb::Inspect { path, format } => inspect(given, &path, &format).await?,
        Verb::Fsck { within, format } => return fsck(&load_for(&within)?, &format).await,
        Verb::Gc { within, format, claim } => {
            let freed: GcReport = ask(&load_for(&within)?, Request::Gc, claim.force).await?;
            show(&format, &freed, report::gc(&freed))?;
        }
        Verb::Replace { within, backend, format, claim } => {
            replace(&load_for(&within)?, &backend, &format, claim.force).await?;
        }
        Verb::Add { within, backend, claim } => {
            let config = load_for(&within)?;
            let () = ask(&config, Request::Add(prepare(&config, &backend)?), claim.force).await?;
            terminal::print([format!("Added {}. New stripes will use it.", backend.name)])?;
        }
        Verb::Remove { within, name, format, claim } => {
            let request = Request::Remove { name: name.clone() };
            let moved: ScrubReport = ask(&load_for(&within)?, request, claim.force).await?;
            show(&format, &moved, report::removal(&name, &moved))?;
        }
        Verb::Doctor { within } => {
            // With no config, it still checks FUSE.
            let config = match locate::config(given, within.path.as_deref()) {
                Err(_) if within.path.is_none() => None,
                found => Some(found?),
            };
            return doctor::run(config.as_deref().or(given)).await;
        }
        Verb::Unit(unit) => unit::run(&load(given)?, &unit)?,
        Verb::Completions { shell } => manual::completions(shell)?,
        Verb::Man => manual::man()?,
    }
    Ok(Exit::Fine)
}

fn load(given: Option<&Path>) -> Result<Config> {
    read(&locate::config(given, None)?)
}

fn read(path: &Path) -> Result<Config> {
    let config = Config::load(path).map_err(|error| lockout::explain(path, error))?;
    config.warnings.iter().cloned().chain(lockout::hint(&config)).for_each(terminal::warn);
    Ok(config)
}

fn show(format: &Format, json: &impl Serialize, lines: Vec<String>) -> Result<()> {
    if format.json { terminal::print_json(json) } else { terminal::print(lines) }
}

async fn status(config: &Config, cached: bool, format: &Format) -> Result<Exit> {
    let reply: StatusReply = ask(config, Request::Status { survey: !cached }, false).await?;
    let overview = Overview::new(reply, &Invocation::of(config));
    let Status { data, parity, code, .. } = &overview.status;
    let geometry = code.parse().ok().and_then(|kind| Geometry::new(*data, *parity, kind).ok());
    geometry.and_then(|actual| init::edited_code(config, actual)).inspect(|it| terminal::warn(it));
    match format.json {
        true => terminal::print_json(&overview)?,
        false => terminal::print_tinted(&report::screen(&overview))?,
    }
    Ok(overview.status.health.into())
}

async fn fsck(config: &Config, format: &Format) -> Result<Exit> {
    let found: FsckReport = ask(config, Request::Fsck, false).await?;
    show(format, &found, report::fsck(&found, &Invocation::of(config)))?;
    Ok(found.health.into())
}

async fn inspect(given: Option<&Path>, path: &Path, format: &Format) -> Result<()> {
    let (config, inside) = match locate::mount_around(path) {
        Some((mount, inside)) => (load(Some(given.unwrap_or(&mount.source)))?, inside),
        None => (load(given)?, path.to_owned()),
    };
    let file: Inspection = ask(&config, Request::Inspect { path: inside.into() }, false).await?;
    show(format, &file, report::inspection(&file))
}

async fn replace(
    config: &Config,
    new: &args::NewBackend,
    format: &Format,
    force: bool,
) -> Result<()> {
    let request = Request::Replace(prepare(config, new)?);
    let (rebuilt, missing_shards): (ScrubReport, u64) = ask(config, request, force).await?;
    let invocation = Invocation::of(config);
    let mut lines = vec![format!("Replaced {}.", new.name)];
    lines.extend(report::scrub(&rebuilt, &invocation));
    show(format, &rebuilt, lines)?;
    if missing_shards > 0 {
        return Err(Failure::new(format!(
            "{} still lacks {}; `{}` says why",
            new.name,
            words::count(missing_shards, "shard"),
            invocation.command(&["status"])
        )));
    }
    Ok(())
}

/// Resolves here what only this process knows: its folder and its environment.
fn prepare(config: &Config, new: &args::NewBackend) -> Result<Box<NewBackend>> {
    let written = Backend::from_argument(
        &format!("{}={}", new.name, new.url),
        &new.name,
        new.s3.endpoint.as_deref(),
        new.s3.region.as_deref(),
    )?;
    target::check_spelling(config, &new.url, &written)?;
    target::check_place(config, &written)?;
    let mut draft = Draft::open(&config.path)?;
    draft.set_backend(&written);
    let (merged, others): (Vec<_>, Vec<_>) =
        draft.config()?.backends.into_iter().partition(|backend| backend.name() == new.name);
    let merged = (merged.first())
        .ok_or_else(|| Failure::usage(format!("`{}` cannot be a backend's name", new.name)))?;
    mendfs_config::newcomer_fate(merged, &others).iter().for_each(terminal::warn);
    unit::outdated(config, merged).iter().for_each(terminal::warn);
    // Variables that are not set here may be set for the mount.
    let resolved = merged.resolved().unwrap_or_else(|_| merged.clone());
    Ok(Box::new(NewBackend { written, resolved }))
}
