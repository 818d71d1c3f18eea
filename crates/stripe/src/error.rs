use crate::StripeId;

/// How one call to one backend failed. The kinds call for different answers.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    /// Nothing is known of the object. Wait for the backend.
    #[error("{0}")]
    Unreachable(String),
    /// The backend said no: a key without the right, a cap, an archived object, a read-only disk.
    /// Nothing is known of the object. Tell the owner.
    #[error("{0}")]
    Refused(String),
    /// The backend is there, with its label, and the object is not. Rebuild it.
    #[error("missing")]
    Missing,
    /// The object is there and is wrong. Rebuild it.
    #[error("corrupt")]
    Corrupt,
    /// The backend has no room.
    #[error("out of space or over its quota")]
    Full,
}

impl Fault {
    /// Whether the object is known to be gone or wrong, and not merely out of reach.
    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Missing | Self::Corrupt)
    }
}

/// How an operation on the pool failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The request is wrong, and nothing was changed.
    #[error("{0}")]
    Refused(String),
    /// No backend has a label.
    #[error("{0}")]
    NoVolume(String),
    /// Too few backends answer. It may work later.
    #[error("{0}")]
    Unavailable(String),
    /// Too few backends have room.
    #[error("the backends are out of space or over their quotas")]
    NoSpace,
    /// Too few shards can be read.
    #[error("stripe {stripe} is unreadable: {damaged} shards are lost and {away} are unreachable")]
    Unreadable { stripe: StripeId, damaged: usize, away: usize },
    /// Checked bytes make no sense. Trying again will not help.
    #[error("{0}")]
    Inconsistent(String),
}

impl From<mendfs_code::Error> for Error {
    fn from(error: mendfs_code::Error) -> Self {
        Self::Inconsistent(error.to_string())
    }
}

pub type Result<T, E = Error> = std::result::Result<T, E>;
