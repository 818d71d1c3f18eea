//! Finding the process that serves a mount.

use std::path::Path;
use std::time::{Duration, Instant};

use mendfs_config::Config;
use mendfs_host::{MountTable, Mounted};
use tokio::time::{sleep, timeout};

use crate::control::{Connection, SocketAddress};
use crate::failure::{Failure, Result};
use crate::permissions;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
/// An `umount` that was started just now takes about this long to reach the daemon.
const UNMOUNT_START_TIME: Duration = Duration::from_millis(300);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// The mendfs mount at exactly this path.
pub fn mount_at(dir: &Path) -> Option<Mounted> {
    MountTable::read().at(dir).filter(|mounted| mounted.is_mendfs()).cloned()
}

/// The daemon that has mounted `dir`, or the writer if `dir` is another mount of its volume.
pub async fn find(config: &Path, dir: &Path) -> Result<Option<Connection>> {
    let config = load(config)?;
    let state_dir = &config.options.state_dir;
    match connect(&config, SocketAddress::follower(state_dir, dir), dir).await? {
        None => connect(&config, SocketAddress::writer(state_dir), dir).await,
        follower => Ok(follower),
    }
}

/// The same, unless it is a follower.
pub async fn find_writer(mounted: &Mounted) -> Result<Option<Connection>> {
    let config = load(&mounted.source)?;
    connect(&config, SocketAddress::writer(&config.options.state_dir), &mounted.point).await
}

fn load(path: &Path) -> Result<Config> {
    Config::load(path).map_err(|error| permissions::explain(path, error))
}

async fn connect(
    config: &Config,
    address: SocketAddress,
    dir: &Path,
) -> Result<Option<Connection>> {
    let answer = timeout(ANSWER_TIMEOUT, Connection::open(&address)).await;
    let daemon = answer.map_err(|_| Failure::new("it does not answer, and may be stopped"))?;
    let daemon =
        daemon.map_err(|failure| permissions::hint(config).map_or(failure, Failure::new))?;
    Ok(daemon.filter(|daemon| match daemon.hello.mount.as_ref().zip(mount_at(dir)) {
        Some((own, mounted)) => own.device == mounted.device,
        None => daemon.mount_point() == Some(dir),
    }))
}

/// Returns once nothing is mounted at `dir`, or what is there is not being unmounted.
pub async fn await_unmount(dir: &Path) {
    let began = Instant::now();
    while let Some(mounted) = mount_at(dir)
        && let Ok(Some(daemon)) = find(&mounted.source, dir).await
        && (daemon.hello.is_unmounting || began.elapsed() < UNMOUNT_START_TIME)
    {
        drop(daemon);
        sleep(POLL_INTERVAL).await;
    }
}
