"""Numerical propagation: the integrator, its events and dense output, burns and trajectories.

`single.propagate` propagates one spacecraft with burns, and `batch.propagate_batch` propagates many
states at once. Each trajectory of a batch is called a case. The compiled integrator advances eight
cases together, one in each SIMD lane (see `perilune.compiler.lanes`).
"""
