"""The settings, reference trajectories, tables, warnings and figures that several studies share."""
