//! How a verb ends: an exit status, and on failure a message for the user.
//!
//! The libraries' errors name no commands or flags. That advice is added here, in the process that
//! has the volume, so it travels over the control socket with the message.

use std::fmt::Display;
use std::process::ExitCode;

use mendfs_volume::{Error, Health, Obstacle};
use serde::{Deserialize, Serialize};

pub type Result<T, E = Failure> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Exit {
    Fine = 0,
    Failed = 1,
    Usage = 2,
    Reduced = 3,
    DataLost = 4,
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit as u8)
    }
}

impl From<Health> for Exit {
    fn from(health: Health) -> Self {
        match health {
            Health::Healthy => Self::Fine,
            Health::DataLost => Self::DataLost,
            _ => Self::Reduced,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Failure {
    pub exit: Exit,
    pub message: String,
    /// No backend has a label, which is expected before `init`.
    pub no_volume: bool,
    /// Too few backends answer, or have a label.
    #[serde(default)]
    pub lacks_backends: bool,
    /// The volume is encrypted, and no key that opens it was given.
    #[serde(default)]
    pub locked: bool,
    /// It would work if the volume were opened with `--force`.
    #[serde(default)]
    pub needs_takeover: bool,
}

impl Failure {
    pub fn new(message: impl Display) -> Self {
        Self {
            exit: Exit::Failed,
            message: message.to_string(),
            no_volume: false,
            lacks_backends: false,
            locked: false,
            needs_takeover: false,
        }
    }

    /// For a volume that does not open. If backends or records are lacking, it also names `rescue`,
    /// the command that lists what is left.
    pub fn of_open(error: Error, rescue: &str) -> Self {
        let mut failure = Self::from(error.clone());
        if let Error::Unavailable(_) | Error::Failed(_) | Error::Blocked(Obstacle::Histories, _) =
            error
        {
            failure.message +=
                &format!("\nTo see which files can still be extracted, run `{rescue}`.");
        }
        failure
    }

    pub fn usage(message: impl Display) -> Self {
        Self { exit: Exit::Usage, ..Self::new(message) }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let message = explain(&error);
        match error {
            Error::Blocked(Obstacle::OtherWriter | Obstacle::WriteLogMissing, _) => {
                Self { needs_takeover: true, ..Self::new(message) }
            }
            Error::Blocked(Obstacle::Minority, _) => Self::new(message),
            Error::Refused(_) | Error::Blocked(..) | Error::WrongKey => Self::usage(message),
            Error::NoVolume(_) => {
                Self { no_volume: true, lacks_backends: true, ..Self::new(message) }
            }
            Error::Unavailable(_) => Self { lacks_backends: true, ..Self::new(message) },
            _ => Self::new(message),
        }
    }
}

/// The error, and on a second line the command that deals with it, if there is one.
pub fn explain(error: &Error) -> String {
    let advice = match error {
        Error::NoSpace | Error::Blocked(Obstacle::NoRoom, _) => {
            "Run `mendfs gc` to free the space of deleted files, or `mendfs add` to add a backend."
        }
        Error::Blocked(Obstacle::OtherWriter, _) => "To take it over, run this again with --force.",
        Error::Blocked(Obstacle::WriteLogMissing, _) => {
            "Bring back one of its folders, under [write_log] in the config. If they are gone for \
             good, run this again with --force."
        }
        Error::Blocked(Obstacle::Histories, _) => {
            "To keep one history, run `mendfs keep-history RECORD`."
        }
        Error::Blocked(Obstacle::UnreadableHistory, _) => {
            "To keep this one and lose those files, run this again with --force."
        }
        Error::Blocked(Obstacle::IncompleteRestore, _) => {
            "`mendfs status` names the files. If you want no earlier state of them back, run \
             `mendfs gc --delete-unknown`."
        }
        Error::Blocked(Obstacle::RecordMaySurvive, _) => {
            "If that copy is gone for good, run this again with --force to discard the record. \
             Otherwise `mendfs scrub` restores the record from it."
        }
        Error::Blocked(Obstacle::Minority, _) => {
            "If they are gone for good, unmount and run this again with --force."
        }
        Error::Blocked(Obstacle::TooFewBackends, _) => "Add backends with `mendfs add`.",
        Error::Blocked(Obstacle::BackendNeeded, _) => "Use `mendfs add` or `mendfs replace`.",
        Error::Blocked(Obstacle::ReshapeUnderWay, _) => "Run `mendfs reshape` to finish it.",
        Error::Blocked(Obstacle::NameTaken, _) => "To replace that backend, use `mendfs replace`.",
        Error::Blocked(Obstacle::ReplacementTooSmall, _) => {
            "To use it all the same, run `mendfs add` and then `mendfs remove`."
        }
        Error::Blocked(Obstacle::NoSuchKey, _) => "Run `mendfs key list` to see its keys.",
        Error::Stalled(_) => {
            "Run `mendfs gc` to free the space of deleted files, or `mendfs cancel` to stop the job."
        }
        Error::Superseded(_) => {
            "If it is mounted here, run `mendfs umount --force` and mount again."
        }
        Error::Unreadable(_) => "Run `mendfs status` to see the affected files and what to do.",
        Error::Inconsistent(_) => "Run `mendfs fsck` to find the affected files.",
        Error::NoVolume(_) => "Mount the disks, or run `mendfs init` to make a new volume.",
        _ => return error.to_string(),
    };
    format!("{error}\n{advice}")
}

impl From<mendfs_config::Error> for Failure {
    fn from(error: mendfs_config::Error) -> Self {
        match error {
            mendfs_config::Error::NotFound(_) | mendfs_config::Error::Missing(_) => {
                Self::usage(format!(
                    "{error}\nName a config with -c. `mendfs init` makes a new volume, and \
                     `mendfs import` writes a config for an existing one."
                ))
            }
            _ => Self::usage(error),
        }
    }
}

/// Prefixes an error with what was being done.
pub trait Context<T> {
    fn context(self, doing: impl Display) -> Result<T>;
}

impl<T, E: std::error::Error> Context<T> for Result<T, E> {
    fn context(self, doing: impl Display) -> Result<T> {
        self.map_err(|error| Failure::new(format!("{doing}: {error}")))
    }
}
