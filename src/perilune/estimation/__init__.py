"""Statistical orbit determination: from tracking data to a trajectory and its covariance.

The terms are the usual ones of the subject. The modules, from the data to the estimate, are:

- `stations`, `schedule`: the ground stations, and when each of them tracks.
- `tracking_files`: observations read from, and written to, Tracking Data Messages (TDM).
- `signals`, `observations`: the measurement models and their partials.
- `arc`: the reference trajectory, which is held as states at nodes, as in multiple shooting.
- `smoother`: the square-root information filter (SRIF) and smoother that solve one linearisation.
- `problem`: the linearisation about the reference trajectory, and its Gauss-Newton iteration.
- `robust_fit`: a first fit from a rough guess, which tolerates outliers and unknown maneuvers.
- `determination`: maneuver detection, the level of process noise, and outlier editing.
"""
