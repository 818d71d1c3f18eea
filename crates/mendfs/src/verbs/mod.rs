//! The verbs. Those that only send a request and print the answer are here.

mod daemon;
mod demo;
mod doctor;
mod init;
mod manual;
mod mount;
mod sample;
mod umount;

use std::path::{Path, PathBuf};

use mendfs_config::{Backend, Config, Draft};
use mendfs_volume::{FsckReport, GcReport, Inspection, ScrubReport};
use serde::Serialize;

use crate::args::{self, Cli, Format, Verb};
use crate::control::{NewBackend, Request, StatusReply, ask};
use crate::failure::{Exit, Failure, Result};
use crate::report::{self, Invocation, Overview, words};
use crate::terminal;

pub async fn run(cli: Cli) -> Result<Exit> {
    let given = cli.config.as_deref();
    match cli.verb {
        Verb::Demo { dir, from } => demo::run(dir, from).await?,
        Verb::Init(init) => init::run(given, &init).await?,
        Verb::Mount(mount) => return mount::run(given, mount).await,
        Verb::Umount(umount) => umount::run(given, &umount).await?,
        Verb::Status { cached, format } => return status(&load(given)?, cached, &format).await,
        Verb::Scrub { deep, format, claim } => {
            let config = load(given)?;
            let found: ScrubReport = ask(&config, Request::Scrub { deep }, claim.force).await?;
            show(&format, &found, report::scrub(&found, &Invocation::of(&config)))?;
            return Ok(found.health.into());
        }
        Verb::Inspect { path, format } => inspect(given, &path, &format).await?,
        Verb::Fsck { format } => return fsck(&load(given)?, &format).await,
        Verb::Gc { format, claim } => {
            let freed: GcReport = ask(&load(given)?, Request::Gc, claim.force).await?;
            show(&format, &freed, report::gc(&freed))?;
        }
        Verb::Replace { backend, format, claim } => {
            replace(&load(given)?, &backend, &format, claim.force).await?;
        }
        Verb::Add { backend, claim } => {
            let config = load(given)?;
            let () = ask(&config, Request::Add(prepare(&config, &backend)?), claim.force).await?;
            terminal::print([format!("Added {}. New stripes will use it.", backend.name)])?;
        }
        Verb::Remove { name, format, claim } => {
            let request = Request::Remove { name: name.clone() };
            let moved: ScrubReport = ask(&load(given)?, request, claim.force).await?;
            show(&format, &moved, report::removal(&name, &moved))?;
        }
        Verb::Doctor => return doctor::run(given).await,
        Verb::Completions { shell } => manual::completions(shell)?,
        Verb::Man => manual::man()?,
    }
    Ok(Exit::Fine)
}

fn load(given: Option<&Path>) -> Result<Config> {
    let config = Config::load(&mendfs_config::find(given)?)?;
    config.warnings.iter().for_each(terminal::warn);
    Ok(config)
}

fn show(format: &Format, json: &impl Serialize, lines: Vec<String>) -> Result<()> {
    if format.json { terminal::print_json(json) } else { terminal::print(lines) }
}

async fn status(config: &Config, cached: bool, format: &Format) -> Result<Exit> {
    let reply: StatusReply = ask(config, Request::Status { survey: !cached }, false).await?;
    let overview = Overview::new(reply, &Invocation::of(config));
    show(format, &overview, overview.lines())?;
    Ok(overview.status.health.into())
}

async fn fsck(config: &Config, format: &Format) -> Result<Exit> {
    let found: FsckReport = ask(config, Request::Fsck, false).await?;
    show(format, &found, report::fsck(&found, &Invocation::of(config)))?;
    Ok(found.health.into())
}

async fn inspect(given: Option<&Path>, path: &Path, format: &Format) -> Result<()> {
    let (config, inside) = match under_a_mount(path) {
        Some((source, inside)) => (load(Some(given.unwrap_or(&source)))?, inside),
        None => (load(given)?, path.to_owned()),
    };
    let file: Inspection = ask(&config, Request::Inspect { path: inside.into() }, false).await?;
    show(format, &file, report::inspection(&file))
}

/// The config of the mount that `path` lies under, and the rest of the path.
fn under_a_mount(path: &Path) -> Option<(PathBuf, PathBuf)> {
    let path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
    path.ancestors().filter(|dir| dir.is_absolute()).find_map(|dir| {
        let source = mendfs_fuse::mount_source(dir)?;
        Some((source.into(), Path::new("/").join(path.strip_prefix(dir).ok()?)))
    })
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
    let mut draft = Draft::open(&config.path)?;
    draft.set_backend(&written);
    let backends = draft.config()?.backends;
    let merged = (backends.iter().find(|backend| backend.name() == new.name))
        .ok_or_else(|| Failure::usage(format!("`{}` cannot be a backend's name", new.name)))?;
    // Variables that are not set here may be set for the mount.
    let resolved = merged.resolved().unwrap_or_else(|_| merged.clone());
    Ok(Box::new(NewBackend { written, resolved }))
}
