"""Release an object from the NRHO on a path that comes back, screen it, and avoid it.

Run it in any folder. It writes object.opm, and two run folders under perilune-runs/.
"""

import numpy as np
from scipy.optimize import least_squares

import perilune

DAY = 86400.0
baseline = perilune.default_baseline()
release = baseline.trajectory.state_at("2026-03-01T00:00 TDB")

# The state transition matrix tells where a push ends up. Find the flight time, within three
# weeks, at which some direction of push brings the object back to the Gateway.
seconds = np.arange(8 * DAY, 21 * DAY, 600.0)
starts = np.tile(release.vector, (len(seconds), 1))
flown = perilune.propagate_batch(
    baseline.model, starts, seconds, start_times=release.epoch.tdb_s, stm=[3, 4, 5]
)
_, stretches, directions = np.linalg.svd(flown.stm[:, :3])
best = np.argmin(stretches[:, 2])
guess = directions[best, 2] * np.sign(directions[best, 2] @ release.velocity_km_s)


def pushed(direction):
    return release.vector + np.append([0, 0, 0], 3e-3 * direction / np.linalg.norm(direction))


def miss_km(unknowns):
    start, flight = release.epoch.tdb_s, unknowns[3] * DAY
    end = perilune.propagate_batch(baseline.model, pushed(unknowns[:3]), flight, start_times=start)
    return (end.states[0] - baseline.trajectory.states(start + flight))[:3]


# A push of 3 m/s is no longer linear, so correct its direction and the flight time.
solution = least_squares(miss_km, [*guess, seconds[best] / DAY]).x
released = perilune.State(release.epoch, pushed(solution[:3]))
covariance = np.diag([0.05] * 3 + [1e-6] * 3) ** 2  # 50 m and 1 mm/s, 1σ
# It is first tracked three days later. The release itself is within any miss distance.
tracked = perilune.propagate(released, 3).state_at(release.epoch.plus(days=3))
perilune.write_state(tracked, "object.opm", name="RELEASED OBJECT", covariance=covariance)

screening = perilune.screen(
    perilune.ScreenSettings(debris="object.opm", debris_days=25, within_km=100)
)
print(screening.tables["approaches"].to_string())
print("Report:", perilune.save_run(screening) / "report.html")

watch = {"debris": "object.opm", "debris_days": 25}
avoidance = perilune.avoid(perilune.AvoidSettings(**watch, trials=24, revs=30))
for key in ("safe", "lead_time_h", "initial_dv_m_s", "least_range_km", "collision_probability"):
    print(key, avoidance.summary[key])
print("Report:", perilune.save_run(avoidance) / "report.html")
