//! `[notify] command`: tells the owner of each change of health.
//!
//! One command runs at a time, so messages keep their order. The mount never waits for it: changes
//! wait in a short queue, and a command that hangs is killed.

use std::collections::VecDeque;
use std::io::{self, Seek, Write};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use mendfs_config::Config;
use mendfs_volume::Health;
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::AsyncReadExt;
use tokio::process::Command;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::control::Host;
use crate::report::{Invocation, Overview};

const LOOK_INTERVAL: Duration = Duration::from_millis(500);
/// How long a command may run.
const PATIENCE: Duration = Duration::from_secs(60);
/// The same while a later change waits for its turn.
const PATIENCE_WITH_NEWS: Duration = Duration::from_secs(10);
/// Beyond this the oldest is dropped, so the last message always tells the present health.
const MOST_WAITING: usize = 8;
/// Of what a command that fails has said.
const MOST_LOGGED_BYTES: u64 = 1024;

/// Dropping it stops the watching. A command that is running then is left to finish.
pub struct Notifier {
    _watching: AbortOnDropHandle<()>,
}

impl Notifier {
    pub fn start(config: &Config, host: Arc<Host>) -> Option<Self> {
        let hook =
            Hook { line: config.notify_command.clone()?, folder: config.path.parent()?.to_owned() };
        let invocation = Invocation::anywhere(config);
        let look = move |known: Health| {
            let overview = Overview::new(host.status(), &invocation);
            let health = overview.status.health;
            let json = || serde_json::to_string_pretty(&overview).unwrap_or_default() + "\n";
            (health != known).then(|| (health, json()))
        };
        Some(Self { _watching: AbortOnDropHandle::new(tokio::spawn(watch(hook, look))) })
    }
}

/// `look` gives the health and its message, if the health is no longer the one that it is given.
async fn watch(hook: Hook, look: impl Fn(Health) -> Option<(Health, String)>) {
    // Starting from here makes news of a first look that is not healthy.
    let mut known = Health::Healthy;
    let mut waiting = VecDeque::new();
    let mut running: Option<Run> = None;
    loop {
        if let Some((health, message)) = look(known) {
            known = health;
            if waiting.len() == MOST_WAITING {
                waiting.pop_front();
                tracing::warn!("the notify command is too slow, and misses a change of health");
            }
            waiting.push_back(message);
        }
        let patience = if waiting.is_empty() { PATIENCE } else { PATIENCE_WITH_NEWS };
        if running.as_mut().is_none_or(|run| run.is_over(patience)) {
            running = waiting.pop_front().and_then(|message| {
                let started = hook.start(&message);
                started.inspect_err(|e| tracing::warn!("cannot run the notify command: {e}")).ok()
            });
        }
        sleep(LOOK_INTERVAL).await;
    }
}

struct Hook {
    line: String,
    /// The config's, so that a relative path means what it does elsewhere in the file.
    folder: PathBuf,
}

impl Hook {
    fn start(&self, message: &str) -> io::Result<Run> {
        // A file, unlike a pipe, takes a message of any size whether or not the command reads it.
        let mut input = std::fs::File::from(memfd_create("status", MemfdFlags::CLOEXEC)?);
        input.write_all(message.as_bytes())?;
        input.rewind()?;
        let mut child = Command::new("/bin/sh")
            .args(["-c", "--", &self.line])
            .current_dir(if self.folder.is_dir() { &self.folder } else { Path::new("/") })
            .env_remove("NOTIFY_SOCKET")
            .process_group(0)
            .stdin(input)
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()?;
        let group = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
        let mut errors = child.stderr.take().ok_or(io::ErrorKind::BrokenPipe)?;
        let ended = tokio::spawn(async move {
            let listening = AbortOnDropHandle::new(tokio::spawn(async move {
                let mut said = Vec::new();
                let _ = (&mut errors).take(MOST_LOGGED_BYTES).read_to_end(&mut said).await;
                let _ = tokio::io::copy(&mut errors, &mut tokio::io::sink()).await;
                String::from_utf8_lossy(&said).trim().to_owned()
            }));
            match child.wait().await {
                Ok(status) if status.success() => {}
                Ok(status) => {
                    // Something that it started may still hold the pipe.
                    let said = timeout(LOOK_INTERVAL, listening).await;
                    let said = said.ok().and_then(Result::ok).unwrap_or_default();
                    tracing::warn!("the notify command failed ({status}) {said}");
                }
                Err(error) => tracing::warn!("cannot wait for the notify command: {error}"),
            }
        });
        Ok(Run { group, began: tokio::time::Instant::now(), ended })
    }
}

struct Run {
    /// The shell and all that it has started. `None` once they are killed.
    group: Option<Pid>,
    began: tokio::time::Instant,
    ended: JoinHandle<()>,
}

impl Run {
    /// Kills it once it has had its time. One that cannot be killed keeps its turn, or such
    /// processes would pile up.
    fn is_over(&mut self, patience: Duration) -> bool {
        let is_over = self.ended.is_finished();
        if let Some(group) = self.group.take_if(|_| !is_over && self.began.elapsed() >= patience) {
            tracing::warn!("the notify command has run for {patience:?}, and is killed");
            let _ = kill_process_group(group, Signal::KILL);
        }
        is_over
    }
}
