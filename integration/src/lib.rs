//! Tests of mendfs through the real binary, mounts and servers.
