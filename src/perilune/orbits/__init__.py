"""Periodic orbits, multiple shooting, baselines and eclipses."""
