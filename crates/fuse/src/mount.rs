//! One mount, from the mount call until the kernel lets go.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;
use std::{fs, thread};

use fuser::{MountOption, Session, SessionACL, SessionUnmounter};
use mendfs_volume::Volume;
use tokio::runtime::Handle;
use tokio::sync::watch;

use crate::adapter::Adapter;
use crate::filesystem::Requests;
use crate::{Error, mountpoint};

/// One full request. The volume reads further ahead itself, and each page fault of a mapped file fetches this much.
const READ_AHEAD_KIB: u32 = 1024;

/// How to mount.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct MountOptions {
    /// Has the kernel refuse every change.
    pub read_only: bool,
    /// Lets other users in, subject to modes and ACLs.
    pub allow_other: bool,
    /// Shown as the source in the mount table, where the type is `fuse.mendfs`.
    pub source: String,
    /// Flags as mount(8) spells them. The default is `nosuid,nodev`; of two opposites the later wins.
    pub flags: Vec<String>,
}

impl MountOptions {
    /// Refuses unknown flags, as mounting would.
    pub fn check(&self) -> Result<(), Error> {
        self.config().map(drop)
    }

    fn config(&self) -> Result<fuser::Config, Error> {
        let mut switches = [
            ("ro", "rw", MountOption::RO, false),
            ("suid", "nosuid", MountOption::Suid, false),
            ("dev", "nodev", MountOption::Dev, false),
            ("noexec", "exec", MountOption::NoExec, false),
            ("sync", "async", MountOption::Sync, false),
            ("dirsync", "nodirsync", MountOption::DirSync, false),
        ];
        for flag in self.flags.iter().map(String::as_str).chain(self.read_only.then_some("ro")) {
            match switches.iter_mut().find(|(on, off, ..)| flag == *on || flag == *off) {
                Some((on, _, _, set)) => *set = flag == *on,
                // Reads never move atime, whichever of its many flags is given.
                None if flag.ends_with("atime")
                    || matches!(flag, "defaults" | "default_permissions") => {}
                None => return Err(Error::UnknownFlag(flag.into())),
            }
        }
        let mut config = fuser::Config::default();
        config.mount_options = vec![
            MountOption::FSName(if self.source.is_empty() {
                "mendfs".into()
            } else {
                self.source.clone()
            }),
            // `MountOption::Subtype` reaches only fusermount3, which root does not go through.
            MountOption::CUSTOM("subtype=mendfs".into()),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
        ];
        config
            .mount_options
            .extend(switches.into_iter().filter_map(|(_, _, option, set)| set.then_some(option)));
        config.acl = if self.allow_other { SessionACL::All } else { SessionACL::Owner };
        // These threads never wait for a backend, and leave half of the cores to the callers and the runtime.
        config.n_threads =
            Some(thread::available_parallelism().map_or(1, |cores| (cores.get() / 2).clamp(1, 4)));
        Ok(config)
    }
}

/// A mounted volume. Dropping it detaches the mount; closing the volume is left to the caller.
#[derive(Debug)]
pub struct Mount {
    unmounter: SessionUnmounter,
    serving: watch::Receiver<()>,
}

impl Mount {
    /// Mounts `volume` at `dir`, which serves from then on. Needs a multi-thread tokio runtime.
    pub fn new(volume: Volume, dir: &Path, options: &MountOptions) -> Result<Mount, Error> {
        let failed = |cause: &dyn Display| Error::Mount {
            dir: dir.into(),
            cause: cause.to_string().trim().into(),
        };
        let absolute = fs::canonicalize(dir).map_err(|error| failed(&error))?;
        let runtime = Handle::try_current().map_err(|error| failed(&error))?;
        let adapter = Arc::new(Adapter::new(volume, runtime));
        let mut session = Session::new(Requests(adapter.clone()), &absolute, &options.config()?)
            .map_err(|error| failed(&error))?;
        adapter.connect(session.notifier());
        widen_read_ahead(&absolute);

        let unmounter = session.unmount_callable();
        let (alive, serving) = watch::channel(());
        let serve = move || {
            if let Err(error) = session.run() {
                tracing::error!(%error, "the connection to the kernel broke");
            }
            drop(alive);
        };
        thread::Builder::new()
            .name("fuse-session".into())
            .spawn(serve)
            .map_err(|error| failed(&error))?;
        Ok(Mount { unmounter, serving })
    }

    /// Returns once the kernel has let go, whoever unmounted.
    pub async fn ended(&self) {
        // Nothing is ever sent: this ends when the sender is dropped.
        let _ = self.serving.clone().changed().await;
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if let Err(error) = self.unmounter.unmount() {
            tracing::warn!(%error, "could not unmount");
        }
    }
}

/// The protocol can only lower the kernel's 128 KiB, and only root can raise it.
fn widen_read_ahead(dir: &Path) {
    let Some(mounted) = mountpoint::find(dir) else { return };
    if let Err(error) = fs::write(
        format!("/sys/class/bdi/{}/read_ahead_kb", mounted.device),
        READ_AHEAD_KIB.to_string(),
    ) {
        tracing::debug!(%error, "the kernel's read-ahead stays at its default");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(flags: &[&str]) -> MountOptions {
        MountOptions {
            flags: flags.iter().map(|&flag| flag.into()).collect(),
            ..Default::default()
        }
    }

    #[test]
    fn the_later_flag_wins_but_never_over_read_only() {
        let options = MountOptions {
            read_only: true,
            ..with(&["nodev", "dev", "suid", "nosuid", "rw", "relatime"])
        };
        let given = options.config().unwrap().mount_options;
        assert!(given.contains(&MountOption::Dev) && given.contains(&MountOption::RO));
        assert!(!given.contains(&MountOption::Suid));
    }

    #[test]
    fn an_unknown_flag_is_named() {
        assert!(
            matches!(with(&["nosiud"]).check(), Err(Error::UnknownFlag(flag)) if flag == "nosiud")
        );
    }
}
