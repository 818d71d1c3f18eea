//! What is said on the control socket, as lines of JSON: the host's [`Hello`], the client's one
//! [`Request`], and [`Event`]s up to `Done`.

use std::ffi::OsString;
use std::io;

use mendfs_config::Backend;
use mendfs_volume::{ScrubReport, Secret, Status};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use zeroize::Zeroizing;

use super::reshape::Wish;
use crate::failure::Result;
use crate::progress::Activity;
use crate::unlock::Need;

#[derive(Serialize, Deserialize)]
pub struct Hello {
    pub pid: u32,
    /// `None` if the host is a verb that has opened the volume for itself.
    pub mount_point: Option<OsString>,
    pub stage: Stage,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Stage {
    Serving,
    Closing,
    /// Closing has failed for this reason, and is being tried again.
    Stuck(String),
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Request {
    Status { survey: bool },
    Inspect { path: OsString },
    Fsck,
    Scrub { deep: bool },
    Gc,
    GcUnknown,
    Snapshot(SnapshotRequest),
    Replace(Box<NewBackend>),
    Add(Box<NewBackend>),
    Remove { name: String },
    Rebalance,
    PlanReshape(Wish),
    Reshape(Wish),
    Cancel,
    ListKeys,
    AddKey(Secret),
    RemoveKey { id: String },
    Unmount { lazy: bool, force: bool },
}

#[derive(Clone, Serialize, Deserialize)]
pub enum SnapshotRequest {
    Create { name: Option<String> },
    List,
    Delete { name: String },
    Restore { name: String, path: OsString },
}

impl Request {
    pub fn writes(&self) -> bool {
        !matches!(
            self,
            Self::Status { .. }
                | Self::Inspect { .. }
                | Self::Fsck
                | Self::PlanReshape(_)
                | Self::ListKeys
                | Self::Snapshot(SnapshotRequest::List)
        )
    }

    pub fn need(&self) -> Need {
        match self {
            Self::Status { .. } | Self::Scrub { .. } | Self::PlanReshape(_) | Self::ListKeys => {
                Need::KeyAtHand
            }
            _ => Need::Key,
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct NewBackend {
    /// What goes into the config.
    pub written: Backend,
    /// The same with the credentials of the client, whose environment the host does not share.
    pub resolved: Backend,
}

#[derive(Serialize, Deserialize)]
pub struct Replaced {
    pub report: ScrubReport,
    /// What the new backend still lacks.
    pub missing_shards: u64,
    /// The name of the old backend, if it is still needed.
    pub source: Option<String>,
}

/// What became of the rebalance that an added backend called for.
#[derive(Serialize, Deserialize)]
pub enum Added {
    NoRebalance,
    Rebalancing,
    Rebalanced(ScrubReport),
}

#[derive(Serialize, Deserialize)]
pub enum Event {
    Progress(Activity),
    Done(Result<serde_json::Value>),
}

#[derive(Serialize, Deserialize)]
pub struct StatusReply {
    #[serde(flatten)]
    pub status: Status,
    pub mount_point: Option<String>,
}

pub struct Channel(BufReader<UnixStream>);

impl Channel {
    pub fn new(stream: UnixStream) -> Self {
        Self(BufReader::new(stream))
    }

    pub async fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let mut line = serde_json::to_vec(message)?;
        line.push(b'\n');
        // It may hold a new key.
        self.0.write_all(&Zeroizing::new(line)).await
    }

    pub async fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let mut line = Zeroizing::new(Vec::new());
        self.0.read_until(b'\n', &mut line).await?;
        if !line.ends_with(b"\n") {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        serde_json::from_slice(&line)
            .map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
    }
}
