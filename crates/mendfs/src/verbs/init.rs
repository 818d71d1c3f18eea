//! `init`: a new volume, or on failure everything as it was.

use std::path::{Path, PathBuf};

use futures::future::join_all;
use mendfs_config::{Backend, Config, Draft};
use mendfs_volume::{Geometry, Kind, Volume};

use crate::args::Init;
use crate::failure::{Context, Failure, Result};
use crate::folders::NewFolders;
use crate::report::{self, Invocation};
use crate::signals::StopSignals;
use crate::terminal;

const DEFAULT_DATA: usize = 4;
const DEFAULT_PARITY: usize = 2;

pub async fn run(given: Option<&Path>, init: &Init) -> Result<()> {
    // It is quick, and half of it would be of no use to anyone.
    let _uninterrupted = StopSignals::catch()?;
    let (config, geometry) = create(given, init).await?;
    mendfs_config::shared_fate(&config.backends).iter().for_each(terminal::warn);
    let mut lines = report::creation(geometry, config.backends.len());
    lines.push(format!("The config is {}. Keep a copy on another host.", config.path.display()));
    lines.push(format!("Next: {}", Invocation::of(&config).command(&["mount", "-d", "DIR"])));
    terminal::print(lines)
}

pub async fn create(given: Option<&Path>, init: &Init) -> Result<(Config, Geometry)> {
    let (config, draft) = match init.backends.is_empty() {
        true => (existing_config(given, init)?, None),
        false => {
            let draft = new_config(given, init)?;
            (draft.config()?, Some(draft))
        }
    };
    let geometry = choose_geometry(init, Some(config.geometry), config.backends.len())?;
    let locations = config.locations()?;

    let mut folders = NewFolders::default();
    for dir in config.backends.iter().filter_map(Backend::directory).chain(config.path.parent()) {
        folders.make(dir)?;
    }
    // Links may lead somewhere only now that the folders are there.
    mendfs_config::check_distinct(&config.backends)?;
    let probes = join_all(config.backends.iter().map(Backend::probe)).await;
    let faults: Vec<_> =
        probes.iter().filter_map(|probe| Some(probe.as_ref().err()?.to_string())).collect();
    if !faults.is_empty() {
        return Err(Failure::new(faults.join("\n")));
    }
    for (backend, probe) in config.backends.iter().zip(probes.iter().flatten()) {
        if probe.versioned {
            terminal::warn(format!("{}: {}", backend.name(), super::doctor::VERSIONED));
        }
    }
    // A config without a volume is easier to take back than the reverse.
    if let Some(draft) = &draft {
        draft.save().map_err(Failure::new)?;
    }
    if let Err(error) = Volume::create(&locations, geometry).await {
        if draft.is_some() {
            std::fs::remove_file(&config.path).context(format!("{error}; and the config stays"))?;
        }
        return Err(error.into());
    }
    folders.keep();
    Ok((config, geometry))
}

fn existing_config(given: Option<&Path>, init: &Init) -> Result<Config> {
    if init.s3.endpoint.is_some() || init.s3.region.is_some() {
        return Err(Failure::usage(
            "--endpoint and --region apply to URLs on the command line; a config has its own",
        ));
    }
    mendfs_config::find(given).map_err(|error| {
        Failure::usage(format!("{error}\nTo write a config, name the backends: mendfs init URL..."))
    })?;
    super::load(given)
}

fn new_config(given: Option<&Path>, init: &Init) -> Result<Draft> {
    let from_environment = || std::env::var_os("MENDFS_CONFIG").filter(|path| !path.is_empty());
    let path = given.map(Into::into).or_else(from_environment);
    let path = path.map_or_else(|| PathBuf::from("mendfs.toml"), PathBuf::from);
    let path = std::path::absolute(&path).context(path.display())?;
    if path.symlink_metadata().is_ok() {
        return Err(Failure::usage(format!(
            "{} already exists; give no URLs to use its backends, or name a new file with -c",
            path.display()
        )));
    }
    let (endpoint, region) = (init.s3.endpoint.as_deref(), init.s3.region.as_deref());
    let mut backends = Vec::new();
    for (argument, number) in init.backends.iter().zip(1..) {
        let kind = if argument.starts_with("s3://") { "bucket" } else { "disk" };
        backends.push(Backend::from_argument(
            argument,
            &format!("{kind}{number}"),
            endpoint,
            region,
        )?);
    }
    let geometry = choose_geometry(init, None, backends.len())?;
    mendfs_config::check_distinct(&backends)?;
    Ok(Draft::new(&path, geometry, &backends)?)
}

/// The command line comes before the config, and that before the defaults.
fn choose_geometry(init: &Init, configured: Option<Geometry>, backends: usize) -> Result<Geometry> {
    let data = init.data.or(configured.map(|geometry| geometry.data())).unwrap_or(DEFAULT_DATA);
    let parity =
        init.parity.or(configured.map(|geometry| geometry.parity())).unwrap_or(DEFAULT_PARITY);
    let kind = init.code.or(configured.map(|geometry| geometry.kind())).unwrap_or(Kind::Base);
    let geometry = Geometry::new(data, parity, kind).map_err(Failure::usage)?;
    if backends >= geometry.shards() {
        return Ok(geometry);
    }
    let smaller = (1..=parity.min(backends))
        .rev()
        .find(|&parity| Geometry::new(backends - parity, parity, kind).is_ok())
        .map(|parity| format!(", or use --data {} --parity {parity}", backends - parity));
    Err(Failure::usage(format!(
        "{data}+{parity} needs at least {} backends, not {backends}; name more{}",
        geometry.shards(),
        smaller.unwrap_or_default()
    )))
}
