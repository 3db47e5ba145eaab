"""The dynamical models and their equations of motion.

`model` defines what the integrator needs of a model. The equations are compiled kernels, which evaluate
eight trajectories at once in SIMD lanes (see `perilune.compiler.lanes`).
"""
