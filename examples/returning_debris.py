"""Release an object from the NRHO on a trajectory that returns, screen it, and avoid it.

Run it in any folder. It writes object.opm, and two run folders under perilune-runs/.
"""

import numpy as np
from scipy.optimize import least_squares

import perilune

DAY = 86400.0
baseline = perilune.default_baseline()
release = baseline.trajectory.state_at("2026-03-01T00:00 TDB")

# The state transition matrix (STM) maps the release Δv to the later relative position. Where its
# block ∂r/∂v is nearly singular, a release along the last singular vector returns to the spacecraft.
# Find that flight time, within three weeks.
seconds = np.arange(8 * DAY, 21 * DAY, 600.0)
starts = np.tile(release.vector, (len(seconds), 1))
batch = perilune.propagate_batch(
    baseline.model, starts, seconds, start_times=release.epoch.tdb_s, stm=[3, 4, 5]
)
_, singular_values, directions = np.linalg.svd(batch.stm[:, :3])
best = np.argmin(singular_values[:, 2])
guess = directions[best, 2] * np.sign(directions[best, 2] @ release.velocity_km_s)


def state_after_release(direction):
    """The object's state after a release at 3 m/s in this direction."""
    return release.vector + np.append([0, 0, 0], 3e-3 * direction / np.linalg.norm(direction))


def miss_km(unknowns):
    """The object's final relative position, for a direction and a flight time in days."""
    start = release.epoch.tdb_s
    flight_time_s = unknowns[3] * DAY
    end = perilune.propagate_batch(
        baseline.model, state_after_release(unknowns[:3]), flight_time_s, start_times=start
    )
    return (end.states[0] - baseline.trajectory.states(start + flight_time_s))[:3]


# A release at 3 m/s is beyond the STM's linear range, so correct its direction and the flight time.
solution = least_squares(miss_km, [*guess, seconds[best] / DAY]).x
released = perilune.State(release.epoch, state_after_release(solution[:3]))
covariance = np.diag([0.05] * 3 + [1e-6] * 3) ** 2  # 50 m and 1 mm/s, 1σ
# The file starts three days after the release, which would otherwise count as a close approach.
tracked = perilune.propagate(released, 3).state_at(release.epoch.plus(days=3))
perilune.write_state(tracked, "object.opm", name="RELEASED OBJECT", covariance=covariance)

screening = perilune.screen(
    perilune.ScreenSettings(debris="object.opm", debris_days=25, within_km=100)
)
print(screening.tables["approaches"].to_string())
print("Report:", perilune.save_run(screening) / "report.html")

secondary = {"debris": "object.opm", "debris_days": 25}
avoidance = perilune.avoid(perilune.AvoidSettings(**secondary, trials=24, revs=30))
for key in ("safe", "lead_time_h", "initial_dv_m_s", "least_range_km", "collision_probability"):
    print(key, avoidance.summary[key])
print("Report:", perilune.save_run(avoidance) / "report.html")
