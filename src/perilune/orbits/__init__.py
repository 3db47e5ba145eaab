"""Periodic orbits of the CR3BP, baselines in the ephemeris model, eclipses, impacts and lifetimes."""
