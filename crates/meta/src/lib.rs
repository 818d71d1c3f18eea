//! The records, index, journal and checkpoints of a mendfs volume.
