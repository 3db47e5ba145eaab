"""From an NRHO to the surface or to a low orbit, after the paper of Trofimov and others."""
