"""Files that hold baselines, states and trajectories."""
