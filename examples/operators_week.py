"""Makes the files that stand for the real world in the manual's page "An operator's week".

`spacecraft.oem` is a week on the baseline orbit, with one unplanned impulse from a momentum wheel
desaturation. `catalogue/object.oem` is another object, which passes close by in the days that follow.
"""

from pathlib import Path

import numpy as np

import perilune

START = perilune.Epoch.parse("2026-01-03T00:00 TDB")
DESATURATION = perilune.Burn(START.plus(days=4.0), (0.03, -0.045, 0.015))  # J2000, in m/s
CONJUNCTION = START.plus(days=9.5)
RELATIVE_STATE = np.array([2.0, 0.0, 0.0, 0.0, 0.05, 0.0])  # at the conjunction, in km and km/s

first = perilune.default_baseline().trajectory.state_at(START)
week = perilune.propagate(first, 7.0, burns=[DESATURATION])
perilune.write_trajectory(week, "spacecraft.oem")
size_m_s = np.linalg.norm(DESATURATION.dv_m_s)
print(f"Wrote spacecraft.oem, with an impulse of {size_m_s:.4f} m/s at {DESATURATION.epoch}")

# Put the object near the spacecraft at the conjunction, and propagate it back to where its file starts.
ours = perilune.propagate(first, 10.0, burns=[DESATURATION]).state_at(CONJUNCTION)
earlier = perilune.propagate(perilune.State(CONJUNCTION, ours.vector + RELATIVE_STATE), -1.6)
other = perilune.propagate(earlier.state_at(earlier.start), 5.0)
Path("catalogue").mkdir(exist_ok=True)
perilune.write_trajectory(other, "catalogue/object.oem", name="DEBRIS")
print("Wrote catalogue/object.oem")
