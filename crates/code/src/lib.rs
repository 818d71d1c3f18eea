//! An access-optimal regenerating erasure code with SIMD kernels.
