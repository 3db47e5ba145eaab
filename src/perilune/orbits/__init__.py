"""Periodic orbits of the CR3BP, baselines in the ephemeris model, eclipses, impacts and lifetimes.

A baseline is a reference trajectory of many revolutions in the ephemeris model. It is designed from a
periodic orbit of the circular restricted three-body problem (CR3BP).
"""
