//! Getting the key of an encrypted volume: from the config, the environment or its owner.

use std::io::{self, IsTerminal};

use mendfs_config::Config;
use mendfs_volume::{Encryption, Error, KeyKind, Options, Secret, Volume};
use rustix::process::{Resource, Rlimit, setrlimit};
use zeroize::Zeroizing;

use crate::failure::{Context, Failure, Result};
use crate::terminal;

/// How much a verb depends on the key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    /// It asks on a terminal, if it must.
    Key,
    /// It uses one that is at hand, and never asks.
    KeyAtHand,
    Nothing,
}

const WAYS: &str = "set key_file or key_command under [encryption] in the config, set \
    $MENDFS_KEY_FILE or $MENDFS_PASSPHRASE, or run this on a terminal";

/// The config's options, with the key if the config says that the volume is encrypted.
pub fn options(config: &Config, need: Need) -> Result<Options> {
    let mut options = config.options.clone();
    if let Some(encryption) = &mut options.encryption {
        supply(encryption, config, need)?;
    }
    Ok(options)
}

/// Opens the volume with what [`options`] gave, even if the config does not say that it is encrypted.
pub async fn open(config: &Config, mut options: Options, need: Need) -> Result<Volume> {
    let opened = match Volume::open(config.locations()?, options.clone()).await {
        Err(Error::Locked) if options.encryption.is_none() => {
            let advice = format!(
                "add an [encryption] table to {}, so that no plain volume can be put in its place",
                config.path.display()
            );
            // Without the table, a mount in the background cannot ask, and its warnings go unseen.
            supply(options.encryption.insert(Encryption::default()), config, need).map_err(
                |failure| Failure {
                    message: format!("{}\nFirst {advice}.", failure.message),
                    ..failure
                },
            )?;
            terminal::warn(format!("the volume is encrypted; {advice}"));
            Volume::open(config.locations()?, options).await
        }
        opened => opened,
    };
    opened.map_err(|error| if error == Error::Locked { locked(WAYS) } else { error.into() })
}

fn supply(encryption: &mut Encryption, config: &Config, need: Need) -> Result<()> {
    encryption.keyless = need != Need::Key;
    if need == Need::Nothing {
        return Ok(());
    }
    if encryption.secrets.is_empty() {
        let asks = need == Need::Key && can_ask();
        encryption.secrets = match config.key.secrets() {
            Ok(secrets) => secrets,
            Err(error) if need == Need::Key && !asks => return Err(locked(error)),
            Err(error) => {
                terminal::warn(error);
                Vec::new()
            }
        };
        if encryption.secrets.is_empty() && asks {
            encryption.secrets.push(ask("Passphrase or recovery key: ")?);
        }
    }
    forbid_core_dumps();
    if encryption.secrets.is_empty() && need == Need::Key { Err(locked(WAYS)) } else { Ok(()) }
}

fn locked(why: impl std::fmt::Display) -> Failure {
    let message = format!("the volume is encrypted, and this needs its key; {why}");
    Failure { locked: true, ..Failure::usage(message) }
}

/// A core dump would put the keys, and file contents, on the host's disk.
pub fn forbid_core_dumps() {
    let _ = setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });
}

fn can_ask() -> bool {
    io::stdin().is_terminal()
}

fn ask(prompt: &str) -> Result<Secret> {
    let typed = rpassword::prompt_password(prompt).context("cannot read the passphrase")?;
    Secret::new(KeyKind::Passphrase, Zeroizing::new(typed).as_bytes()).map_err(Failure::usage)
}

/// Asks twice for a passphrase that is to become a key. `ways` are the others to give one.
pub fn ask_new(ways: &str) -> Result<Secret> {
    if !can_ask() {
        return Err(Failure::usage(format!(
            "there is no terminal to ask for a passphrase on; {ways}"
        )));
    }
    let secret = ask("New passphrase: ")?;
    if ask("The same again: ")?.expose() != secret.expose() {
        return Err(Failure::usage("the two passphrases differ; nothing was changed"));
    }
    Ok(secret)
}
