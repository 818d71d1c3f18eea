//! A mendfs volume: files, directories, the scrubber and the collector.
