"""The user's approach trajectory, its crossing of the section beyond L2, and the map's nearest arcs.

An arrival is a spacecraft's approach to the Moon, before any capture thrust. The section is a plane normal
to the Earth-Moon line, just beyond L2. The capture map lists the crossings of that section from which a
coast and then anti-velocity thrust reach the science orbit, and an arc is the trajectory from one such
crossing.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from perilune.arrays import Floats, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S, SIDEREAL_MONTH_DAYS
from perilune.environment.state import State
from perilune.errors import InputError
from perilune.formats.source import Contents
from perilune.orbits.impact import propagate_to_impact, until_impact
from perilune.propagation.burn import Burn, parts_of
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Segment, Trajectory
from perilune.runs.result import Columns, rows_where, table
from perilune.studies.capture import section
from perilune.studies.capture.scenario import POINT_MASSES, STATE_COLUMNS, crossing_columns
from perilune.studies.capture.settings import ArrivalSettings
from perilune.studies.capture.spirals import MAX_COAST_S, TOLERANCE
from perilune.studies.common.reference import force_model
from perilune.studies.common.settings import ForceSettings
from perilune.studies.common.spacecraft import open_spacecraft
from perilune.studies.common.unused_input import warn_of_covariance

# After a sidereal month, the Earth-Moon geometry nearly repeats in inertial space.
SIDEREAL_MONTH_S = SIDEREAL_MONTH_DAYS * DAY_S

# An arrival is propagated back this far, to find its crossing if it starts on the section or just inside.
_LOOK_BACK_DAYS = 3.0
# This margin puts the first possible ignition strictly inside the trajectory's span.
_MARGIN_DAYS = 0.01
_SAME_EPOCH_S = 1e-6  # an impulse this near a state's epoch is at that epoch

NO_CROSSING = (
    "the arrival never crosses the section beyond L2 towards the Moon, between "
    f"{_LOOK_BACK_DAYS:g} days before its first state and {MAX_COAST_S / DAY_S:g} days after its last; "
    "check its centre and its epoch, give an earlier state, or retarget it"
)

# The map's arcs are ranked by their differences from the arrival, each divided by its scale here.
_POSITION_SCALE_KM = 2000.0
_VELOCITY_SCALE_KM_S = 0.01
_PHASE_SCALE_DAYS = 2.0


@dataclass(frozen=True, eq=False)
class Arrival:
    """A spacecraft's approach to the Moon, without any capture thrust."""

    path: Trajectory
    crossing_tdb_s: float | None  # None if it never enters through the section
    mass_kg: float | None  # None if the input states no mass
    burns: tuple[Burn, ...]  # the maneuvers that the input file lists

    @classmethod
    def of(
        cls, contents: Contents, model: EphemerisModel, section_km: float, reaim_days: float = 0.0
    ) -> "Arrival":
        """Extend a given state or trajectory until it covers its crossing of the section.

        It is propagated back `_LOOK_BACK_DAYS` from its start. Unless a given trajectory then has a
        crossing or an impact, it is also propagated on for `MAX_COAST_S` from its end. Lastly it is
        extended back to `reaim_days` before the crossing, and an impact there raises `InputError`.

        `section_km` is the section's distance beyond the Moon. `reaim_days` is how long before the crossing
        the engine may start to retarget the approach.
        """
        state = contents.state
        given: tuple[Segment, ...] = ()
        impact = None
        if contents.trajectory:
            stated, impact = until_impact(contents.trajectory)
            given = stated.segments
        undone = contents.burns_within(state.epoch, -_LOOK_BACK_DAYS)
        before = propagate_to_impact(state, -_LOOK_BACK_DAYS, model, burns=undone)[0]
        path = Trajectory((*before.segments, *given), model.ephemeris)
        if not impact and (not given or section.entry_tdb_s(path, section_km) is None):
            last = path.state_at(path.stop) if given else state
            days = MAX_COAST_S / DAY_S
            burns = contents.burns_within(last.epoch, days)
            after = propagate_to_impact(last, days, model, burns=burns, tolerance=TOLERANCE)[0]
            path = Trajectory((*path.segments, *after.segments), model.ephemeris, after.status)
        crossing = section.entry_tdb_s(path, section_km)
        spare_days = 0.0 if crossing is None else (crossing - path.start.tdb_s) / DAY_S - reaim_days
        if crossing is not None and spare_days < 0.0:
            if before.status != Status.COMPLETED:
                raise InputError(_earlier_impact_message(before, crossing))
            first = path.state_at(path.start)
            days = spare_days - _MARGIN_DAYS
            # The state at an impulse is the one after it, so that impulse is undone too.
            now = first.epoch.tdb_s
            undone = parts_of(contents.burns, now + days * DAY_S, now + _SAME_EPOCH_S)
            earlier, _ = propagate_to_impact(first, days, model, burns=undone, tolerance=TOLERANCE)
            if earlier.status != Status.COMPLETED:
                raise InputError(_earlier_impact_message(earlier, crossing))
            path = replace(path, segments=(*earlier.segments, *path.segments))
        return cls(
            path=path, crossing_tdb_s=crossing, mass_kg=contents.mass_kg, burns=contents.burns
        )

    @property
    def crossing(self) -> Columns:
        """A table of one row: the crossing's epoch, rotating state and Jacobi constant."""
        times = np.array([self.crossing_tdb_s], dtype=float)
        return crossing_columns(times, self.path.states(times))

    def ranked(self, crossings: Columns) -> Columns:
        """The map's crossings, nearest first, with each difference as the arrival minus the map.

        The `score` is the root sum square of the scaled differences in position, in velocity, and in
        epoch modulo a sidereal month.
        """
        own = self.crossing
        difference = np.column_stack([own[key] - crossings[key] for key in STATE_COLUMNS])
        later_s = own["tdb_s"] - crossings["tdb_s"]
        phase_days = (later_s - whole_months_s(later_s)) / DAY_S
        score = np.sqrt(
            (norm(difference[:, :3]) / _POSITION_SCALE_KM) ** 2
            + (norm(difference[:, 3:]) / _VELOCITY_SCALE_KM_S) ** 2
            + (phase_days / _PHASE_SCALE_DAYS) ** 2
        )
        rows = table(
            arc=crossings["arc"],
            score=score,
            y_off_km=difference[:, 1],
            z_off_km=difference[:, 2],
            **{f"v{axis}_off_m_s": difference[:, 3 + i] * 1e3 for i, axis in enumerate("xyz")},
            jacobi_off=own["jacobi"] - crossings["jacobi"],
            later_days=later_s / DAY_S,
            later_in_month_days=phase_days,
            **{key: crossings[key] for key in ("flight_days", "coasts_through_perilune")},
        )
        return rows_where(rows, np.argsort(score, kind="stable"))


def _earlier_impact_message(backwards: Trajectory, crossing_tdb_s: float) -> str:
    days = (crossing_tdb_s - backwards.start.tdb_s) / DAY_S
    usable_days = max(math.floor(days - 2.0 * _MARGIN_DAYS), 0)
    return (
        f"propagated backwards, the arrival {backwards.status.message} {days:.1f} days before it "
        f"crosses the section beyond L2; give --reaim-days {usable_days} or fewer"
    )


def read_arrival(settings: ArrivalSettings) -> tuple[Contents | None, EphemerisModel]:
    """The arrival, if the settings give one, and the force model.

    The model has only point masses, unless the settings or the arrival's file state more.
    """
    stated = settings if isinstance(settings, ForceSettings) else ForceSettings()
    if settings.arrival:
        _, contents, model = open_spacecraft(settings.arrival, settings.body, stated, POINT_MASSES)
        warn_of_covariance(
            settings.arrival, contents, "the capture is planned from the state alone"
        )
        return contents, model
    forces = force_model(stated, POINT_MASSES)
    if settings.state and settings.state_epoch:
        return Contents(State(settings.state_epoch, settings.state)), forces
    return None, forces


def whole_months_s(seconds: Floats) -> Floats:
    """Durations rounded to whole sidereal months, in seconds."""
    return np.round(seconds / SIDEREAL_MONTH_S) * SIDEREAL_MONTH_S
