"""Write the two input files of the manual's pages on screening and avoidance.

spacecraft.opm is a state on the 9:2 NRHO. object.opm is a secondary object that passes 300 m from the
spacecraft about 2.5 days later, at a relative speed of 100 m/s.
"""

import numpy as np

import perilune

LEAD_DAYS = 2.501
MISS_KM = [0.3, 0.0, 0.0]
RELATIVE_VELOCITY_KM_S = [0.0, 0.1, 0.0]

spacecraft = perilune.default_baseline().trajectory.state_at("2026-01-05T12:00 TDB")
tca = spacecraft.epoch.plus(days=LEAD_DAYS)
at_tca = perilune.propagate(spacecraft, LEAD_DAYS).state_at(tca)

# Place the object at the time of closest approach (TCA), and propagate it back to the same epoch.
offset = np.concatenate([MISS_KM, RELATIVE_VELOCITY_KM_S])
object_at_tca = perilune.State(tca, at_tca.vector + offset)
secondary = perilune.propagate(object_at_tca, -LEAD_DAYS).state_at(spacecraft.epoch)

covariance = np.diag([0.2] * 3 + [1e-6] * 3) ** 2  # 200 m and 1 mm/s, 1σ per axis
perilune.write_state(spacecraft, "spacecraft.opm", name="SPACECRAFT", covariance=covariance)
perilune.write_state(secondary, "object.opm", name="UPPER STAGE", covariance=covariance)
print("Wrote spacecraft.opm and object.opm.")
