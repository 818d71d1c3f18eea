//! Backends, shards and stripes of a mendfs volume.
