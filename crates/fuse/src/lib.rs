//! A mendfs volume as a FUSE filesystem.
