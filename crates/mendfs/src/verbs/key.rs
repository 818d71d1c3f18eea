//! `key`, and the keys that `init` and `import` are given.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use mendfs_config::{Config, read_key_file};
use mendfs_volume::{KeyInfo, Secret};
use serde_json::json;

use super::show;
use crate::args::{Init, KeyVerb};
use crate::control::{Request, ask};
use crate::failure::{Context, Failure, Result};
use crate::report::{Table, quote, words};
use crate::{locate, terminal, unlock};

pub async fn run(given: Option<&Path>, verb: KeyVerb) -> Result<()> {
    let (KeyVerb::List { within, .. }
    | KeyVerb::Add { within, .. }
    | KeyVerb::Remove { within, .. }) = &verb;
    let config = super::read(&match verb {
        KeyVerb::Remove { .. } => locate::certain_config(given, within.path.as_deref())?,
        _ => locate::config(given, within.path.as_deref())?,
    })?;
    match verb {
        KeyVerb::List { format, .. } => {
            let keys: Vec<KeyInfo> = ask(&config, Request::ListKeys, false).await?;
            let row = |key: &KeyInfo| {
                vec![key.id.clone(), key.kind.to_string(), words::ago(Some(key.created))]
            };
            let rows = keys.iter().map(row).collect();
            let table = Table { headings: &["Id", "Kind", "Added"], figures: 0..0, rows };
            show(&format, &json!({ "keys": keys }), table.lines())
        }
        KeyVerb::Add { new_key_file, format, claim, .. } => {
            let secret = match new_key_file {
                Some(path) => new_from_file(&path)?,
                None => unlock::ask_new("name a file with --new-key-file")?,
            };
            let added: KeyInfo = ask(&config, Request::AddKey(secret), claim.force).await?;
            show(&format, &added, vec![format!("Added the key {} ({}).", added.id, added.kind)])
        }
        KeyVerb::Remove { id, claim, .. } => {
            let id = id.to_ascii_lowercase();
            let () = ask(&config, Request::RemoveKey { id: id.clone() }, claim.force).await?;
            terminal::print([
                format!("Removed the key {id}."),
                "Whoever has had it may have kept a copy of the volume key, which stays the same."
                    .into(),
            ])
        }
    }
}

/// What a new volume is encrypted with: the owner's key, and then a recovery key. None if it is not.
pub fn for_init(config: &Config, init: &Init) -> Result<Vec<Secret>> {
    if !init.encrypt && config.options.encryption.is_none() {
        return Ok(Vec::new());
    }
    unlock::forbid_core_dumps();
    let given = match &init.key_file {
        Some(path) => Some(new_from_file(path)?),
        None => config.key.secrets()?.into_iter().next(),
    };
    let ways = "name a file with --key-file, or set $MENDFS_PASSPHRASE";
    Ok(vec![given.map_or_else(|| unlock::ask_new(ways), Ok)?, Secret::generate()])
}

fn new_from_file(path: &Path) -> Result<Secret> {
    let (secret, word) = (read_key_file(path), path.to_string_lossy());
    match path.metadata() {
        Ok(meta) if meta.is_file() && meta.permissions().mode() & 0o044 != 0 => {
            terminal::warn(format!("other users can read the key: chmod 600 {}", quote(&word)));
        }
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
            return Err(Failure::usage(format!(
                "there is no key file {word}; to make one: (umask 077; head -c 32 /dev/urandom | \
                 base64 > {})",
                quote(&word)
            )));
        }
        _ => {}
    }
    Ok(secret?)
}

/// A key file as a config names it. `None` for a pipe, which will not be there again.
pub fn lasting_path(key_file: Option<&Path>) -> Result<Option<String>> {
    let is_lasting = |path: &&Path| {
        path.is_file() && !["/dev/stdin", "/dev/fd", "/proc"].iter().any(|it| path.starts_with(it))
    };
    let Some(path) = key_file.filter(is_lasting) else { return Ok(None) };
    let path = std::path::absolute(path).context(path.display())?;
    let not_text = |_| Failure::usage("the key file's path is not UTF-8, so no config can name it");
    path.into_os_string().into_string().map(Some).map_err(not_text)
}

/// What `init` says of who can read the files.
pub fn secrecy(config: &Config, recovery: Option<&Secret>) -> Vec<String> {
    match recovery {
        Some(recovery) => vec![
            "The volume is encrypted. This recovery key opens it too, and is shown only once:"
                .into(),
            String::new(),
            format!("    {}", String::from_utf8_lossy(recovery.expose())),
            String::new(),
            "Keep it away from this host. Without a key, nobody can read the files.".into(),
            String::new(),
        ],
        None if config.backends.iter().any(|backend| backend.directory().is_none()) => vec![
            "The volume is not encrypted, so the provider of a bucket can read your files.".into(),
            "Only a volume that is made with `mendfs init --encrypt` keeps them secret.".into(),
            String::new(),
        ],
        None => Vec::new(),
    }
}
