"""Releasing a cubesat: Davis, Zimovan-Spreen, Power and Howell, "Cubesat Deployment from a Near
Rectilinear Halo Orbit"."""
