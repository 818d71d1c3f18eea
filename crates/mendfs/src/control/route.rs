//! Sends a request to the volume's daemon, or opens the volume here if there is none.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mendfs_config::Config;
use mendfs_control::Daemon;
use mendfs_control::Server;
use mendfs_control::protocol::{DaemonState, Request, StatusReply, version_mismatch};
use mendfs_control::{Listener, SocketAddress};
use mendfs_volume::{Access, Options, Volume};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::time::{sleep, timeout};

use super::client::Connection;
use crate::failure::{Context, Failure, Result, explain};
use crate::keys::unlock::{self, KeyNeed};
use crate::progress::{Activity, ProgressDisplay, with_ticks};
use crate::signals::StopSignals;

/// How long a read-only request waits for the daemon before it opens the volume itself.
const READER_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a request that writes waits for the daemon before it fails.
const WRITER_TIMEOUT: Duration = Duration::from_secs(60);
const RETRY_INTERVAL: Duration = Duration::from_millis(50);

/// `force` takes the volume from a writer elsewhere, if the request writes.
pub async fn ask<T: DeserializeOwned>(config: &Config, request: Request, force: bool) -> Result<T> {
    let address = SocketAddress::writer(&config.options.state_dir);
    let answer = if request.writes() {
        match connect_or_bind(&address).await? {
            Endpoint::Connected(mut daemon) => {
                daemon.ask(&request).await.map_err(|failure| advise_unmount(failure, &daemon))
            }
            Endpoint::Bound(listener) => {
                match write_directly(config, listener, request.clone(), force).await {
                    Err(failure) if failure.locked && request.key_need() != KeyNeed::Required => {
                        repair_without_key(config, request).await
                    }
                    answer => answer,
                }
            }
        }
    } else {
        // A request that only reads can be answered beside a mount that is too old for it.
        match serving_daemon(config, &request).await? {
            Some(mut daemon) => daemon.ask(&request).await,
            None => read_directly(config, request.key_need(), request).await,
        }
    };
    serde_json::from_value(answer?).map_err(version_mismatch)
}

/// `--force` applies when a volume is opened, so it cannot help while a daemon has it open.
fn advise_unmount(mut failure: Failure, daemon: &Connection) -> Failure {
    if failure.needs_takeover {
        failure.message += &match daemon.mount_point() {
            Some(dir) => {
                format!("\nFirst unmount {}, which was mounted without it.", dir.display())
            }
            None => {
                format!("\nFirst stop process {}, which was started without it.", daemon.hello.pid)
            }
        };
    }
    failure
}

/// `None` unless a daemon is serving, and knows the request. It never opens the volume.
pub async fn ask_running<T: DeserializeOwned>(
    config: &Config,
    request: Request,
) -> Result<Option<T>> {
    let Some(mut daemon) = serving_daemon(config, &request).await? else { return Ok(None) };
    serde_json::from_value(daemon.ask(&request).await?).map(Some).map_err(version_mismatch)
}

async fn serving_daemon(config: &Config, request: &Request) -> Result<Option<Connection>> {
    let address = SocketAddress::writer(&config.options.state_dir);
    let daemon = timeout(READER_TIMEOUT, Connection::open(&address)).await.unwrap_or(Ok(None))?;
    Ok(daemon.filter(|it| it.supports(request) && !matches!(it.hello.stage, DaemonState::Closing)))
}

/// Adds the key slots to the reply of a mount whose release does not send them.
pub async fn fill_in_keyring(config: &Config, reply: &mut StatusReply) {
    if reply.status.encrypted && reply.keyring.is_none() {
        let keyring = ask(config, Request::Keyring, false).await;
        let warn = |failure: &Failure| tracing::error!("cannot check the key: {}", failure.message);
        reply.keyring = keyring.inspect_err(warn).ok();
    }
}

pub enum Endpoint {
    Connected(Connection),
    /// No daemon was running, and the caller now holds the socket.
    Bound(Listener),
}

/// Waits while another daemon is opening or closing the volume.
pub async fn connect_or_bind(address: &SocketAddress) -> Result<Endpoint> {
    let attempts = async {
        let mut last_heard = Instant::now();
        while let Some(remaining) = WRITER_TIMEOUT.checked_sub(last_heard.elapsed()) {
            if let Some(listener) = address.listen()? {
                return Ok(Endpoint::Bound(listener));
            }
            match timeout(remaining, Connection::open(address)).await.unwrap_or(Ok(None))? {
                Some(daemon) if matches!(daemon.hello.stage, DaemonState::Closing) => {
                    last_heard = Instant::now()
                }
                Some(daemon) => return Ok(Endpoint::Connected(daemon)),
                None => {}
            }
            sleep(RETRY_INTERVAL).await;
        }
        Err(Failure::new(
            "another process on this host has the volume and does not answer; it may be stopped, \
             or still opening the volume",
        ))
    };
    let mut display = ProgressDisplay::default();
    let waiting = Activity::Working("waiting for the process that has the volume".into());
    with_ticks(attempts, || display.show(&waiting)).await
}

async fn open(config: &Config, mut options: Options, need: KeyNeed) -> Result<Arc<Daemon>> {
    options.background = false;
    let mut display = ProgressDisplay::default();
    let opening = Activity::Working("opening the volume".into());
    let volume = with_ticks(unlock::open(config, options, need), || display.show(&opening)).await?;
    Ok(Daemon::new(volume, config, None))
}

async fn execute(daemon: &Arc<Daemon>, request: Request) -> Result<Value> {
    let mut display = ProgressDisplay::default();
    with_ticks(daemon.execute(request.clone()), || display.show(&daemon.activity(&request))).await
}

/// A repair writes no journal record, so it needs neither the key nor the writer role.
async fn repair_without_key(config: &Config, request: Request) -> Result<Value> {
    let mut signals = StopSignals::catch()?;
    tokio::select! {
        answer = read_directly(config, KeyNeed::Unused, request) => answer,
        () = signals.received() => Err(Failure::new("interrupted")),
    }
}

async fn read_directly(config: &Config, need: KeyNeed, request: Request) -> Result<Value> {
    let mut options = unlock::options(config, need)?;
    options.access = Access::Read;
    if let Request::Keyring = request {
        let keyring = Volume::read_keyring(config.locations()?, options).await?;
        return serde_json::to_value(keyring).context("cannot encode the answer");
    }
    let daemon = open(config, options, need).await?;
    // A volume that has just been opened has no cached state, so list the backends.
    let request = match request {
        Request::Status { .. } => Request::Status { survey: true },
        other => other,
    };
    let answer = execute(&daemon, request).await;
    daemon.close().await?;
    answer
}

async fn write_directly(
    config: &Config,
    listener: Listener,
    request: Request,
    force: bool,
) -> Result<Value> {
    // Reload the config, because the previous daemon may have changed its backends.
    let config = Config::load(&config.path)?;
    let mut options = unlock::options(&config, request.key_need())?;
    options.force = force;
    let mut signals = StopSignals::catch()?;
    let interrupted = || Err(Failure::new("interrupted; run the same command again to resume"));
    let daemon = tokio::select! {
        opened = open(&config, options, request.key_need()) => opened?,
        () = signals.received() => return interrupted(),
    };
    let server = Server::start(listener, daemon.clone());
    let work = async {
        let answer = execute(&daemon, request).await;
        let mut display = ProgressDisplay::default();
        let serving = Activity::Working("done; finishing what other commands asked for".into());
        with_ticks(server.idle(), || display.show(&serving)).await;
        answer
    };
    let answer = tokio::select! {
        answer = work => answer,
        () = signals.received() => interrupted(),
    };
    let closed = tokio::select! {
        closed = daemon.close() => closed.map_err(|error| {
            Failure::new(format!("cannot close the volume: {}", explain(&error)))
        }),
        () = signals.received() => Err(Failure::new("interrupted while closing the volume")),
    };
    server.stop(|| ()).await;
    answer.and_then(|answer| closed.map(|()| answer))
}
