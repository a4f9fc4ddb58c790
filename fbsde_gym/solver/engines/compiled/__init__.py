"""The compiled engine: the rollout and its adjoint as SIMD machine code."""
