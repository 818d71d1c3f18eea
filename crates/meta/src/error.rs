#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Pool(#[from] mendfs_stripe::Error),
    /// Another writer or process has the volume.
    #[error("{0}")]
    Held(String),
    /// The backends have gone on without this writer. It will never commit again.
    #[error("{0}")]
    Superseded(&'static str),
    /// The backends answer, and the metadata on them is incomplete.
    #[error("{0}")]
    Damaged(String),
    /// The local index or its folder failed. The backends are not affected.
    #[error("{0}")]
    Local(String),
}

impl Error {
    pub(crate) fn refused(why: String) -> Self {
        mendfs_stripe::Error::Refused(why).into()
    }

    /// The backends disagree, and no quorum settles it. Each side is its backends and its origin.
    pub(crate) fn histories(sides: impl Iterator<Item = (Vec<String>, String)>) -> Self {
        let side = |(mut names, origin): (Vec<String>, String)| {
            names.sort();
            format!("\n  {}: {origin}", names.join(", "))
        };
        Self::refused(format!(
            "the backends hold different histories of this volume, as when some of them come from \
             a backup or a clone. Nothing was changed.{}\n\
             Put the right disks back, or restore every backend from the same backup. To go on \
             from one of these histories and erase the others, run `mendfs keep-history RECORD`. \
             Its latest files can be read only if at least k backends got that far",
            sides.map(side).collect::<String>()
        ))
    }
}

pub type Result<T, E = Error> = std::result::Result<T, E>;
