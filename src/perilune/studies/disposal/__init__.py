"""Disposal to heliocentric space: Boudad, Davis and Howell, "Disposal Trajectories from Near
Rectilinear Halo Orbits"."""
