#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Pool(#[from] mendfs_stripe::Error),
    /// Another writer or process has the volume.
    #[error("{0}")]
    Held(String),
    /// A later writer has taken the volume. This one will never commit again.
    #[error("another writer has taken the volume over")]
    Superseded,
    /// The backends answer, and the metadata on them is incomplete.
    #[error("{0}")]
    Damaged(String),
    /// The local index or its folder failed. The backends are not affected.
    #[error("{0}")]
    Local(String),
}

pub type Result<T, E = Error> = std::result::Result<T, E>;
