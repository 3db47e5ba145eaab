"""A user's arrival: where it crosses the section, and which captures of the map are like it."""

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
from perilune.studies.capture.spirals import COAST_S
from perilune.studies.common.left_out import warn_of_covariance
from perilune.studies.common.reference import force_model
from perilune.studies.common.settings import ForceSettings
from perilune.studies.common.spacecraft import open_spacecraft

# The Moon's orbit has the same shape and lies the same way in space after this long.
SIDEREAL_MONTH_S = SIDEREAL_MONTH_DAYS * DAY_S

NO_CROSSING = (
    "the arrival never crosses the section inbound near L2, "
    "from 3 days before its start to 50 after its end; "
    "check its centre and its epoch, give an earlier state, or aim it anew"
)

# Differences that count the same in the ranking.
_KM, _KM_S, _DAYS = 2000.0, 0.01, 2.0


@dataclass(frozen=True, eq=False)
class Arrival:
    path: Trajectory
    crossing_tdb_s: float | None
    mass_kg: float | None
    burns: tuple[Burn, ...]

    @classmethod
    def of(
        cls, contents: Contents, model: EphemerisModel, section_km: float, reaim_days: float = 0.0
    ) -> "Arrival":
        """It is flown back three days from its start, and if need be on for 50 from its end."""
        state, given, impact = contents.state, tuple[Segment, ...](), None
        if contents.trajectory:
            stated, impact = until_impact(contents.trajectory)
            given = stated.segments
        undone = contents.burns_within(state.epoch, -3.0)
        before = propagate_to_impact(state, -3.0, model, burns=undone)[0]
        path = Trajectory((*before.segments, *given), model.ephemeris)
        if not impact and (not given or section.entry_tdb_s(path, section_km) is None):
            state, days = path.state_at(path.stop) if given else state, COAST_S / DAY_S
            burns = contents.burns_within(state.epoch, days)
            after = propagate_to_impact(state, days, model, burns=burns, tolerance=1e-12)[0]
            path = Trajectory((*path.segments, *after.segments), model.ephemeris, after.status)
        crossing = section.entry_tdb_s(path, section_km)
        if (
            crossing is not None
            and (days := (crossing - path.start.tdb_s) / DAY_S - reaim_days) < 0.0
        ):
            if before.status != Status.COMPLETED:
                raise InputError(_hits_earlier(before, crossing))
            first, days = path.state_at(path.start), days - 0.01
            # The state at an impulse is the one after it, so that impulse is undone too.
            now = first.epoch.tdb_s
            undone = parts_of(contents.burns, now + days * DAY_S, now + 1e-6)
            earlier, _ = propagate_to_impact(first, days, model, burns=undone, tolerance=1e-12)
            if earlier.status != Status.COMPLETED:
                raise InputError(_hits_earlier(earlier, crossing))
            path = replace(path, segments=(*earlier.segments, *path.segments))
        return cls(path, crossing, contents.mass_kg, contents.burns)

    @property
    def crossing(self) -> Columns:
        times = np.array([self.crossing_tdb_s], dtype=float)
        return crossing_columns(times, self.path.states(times))

    def ranked(self, crossings: Columns) -> Columns:
        """Every capture, nearest first, with the arrival's values less the capture's."""
        own = self.crossing
        apart = np.column_stack([own[key] - crossings[key] for key in STATE_COLUMNS])
        late_s = own["tdb_s"] - crossings["tdb_s"]
        phase_days = (late_s - whole_months_s(late_s)) / DAY_S
        position, velocity = norm(apart[:, :3]), norm(apart[:, 3:])
        score = np.sqrt((position / _KM) ** 2 + (velocity / _KM_S) ** 2 + (phase_days / _DAYS) ** 2)
        rows = table(
            arc=crossings["arc"],
            score=score,
            y_off_km=apart[:, 1],
            z_off_km=apart[:, 2],
            **{f"v{axis}_off_m_s": apart[:, 3 + i] * 1e3 for i, axis in enumerate("xyz")},
            jacobi_off=own["jacobi"] - crossings["jacobi"],
            later_days=late_s / DAY_S,
            later_in_month_days=phase_days,
            **{key: crossings[key] for key in ("flight_days", "coasts_through_perilune")},
        )
        return rows_where(rows, np.argsort(score, kind="stable"))


def _hits_earlier(backwards: Trajectory, crossing_tdb_s: float) -> str:
    days = (crossing_tdb_s - backwards.start.tdb_s) / DAY_S
    return (
        f"propagated backwards, the arrival {backwards.status.message} {days:.1f} days before its "
        f"crossing; give --reaim-days {max(math.floor(days - 0.02), 0)} or fewer"
    )


def read_arrival(settings: ArrivalSettings) -> tuple[Contents | None, EphemerisModel]:
    """The arrival, if there is one, and the forces to fly with: point masses, unless told more."""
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
    return np.round(seconds / SIDEREAL_MONTH_S) * SIDEREAL_MONTH_S
