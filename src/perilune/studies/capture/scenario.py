"""The engine, the science orbit and the capture map that a study's settings describe.

The capture map is a table of crossings of the Poincaré section beyond L2. From each crossing, a coast
and then continuous anti-velocity thrust lead into the science orbit. That trajectory is called an arc
of the map, and is numbered by its row.

The science orbit is the lunar orbit in which a capture ends. The section is a plane normal to the
Earth-Moon line, just beyond L2.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.dynamics.powered import PoweredModel
from perilune.environment import frames
from perilune.environment.constants import DAY_S
from perilune.environment.epoch import Epoch, epoch_labels
from perilune.errors import InputError
from perilune.formats.schedule import ThrustSchedule
from perilune.runs.chunks import Execution
from perilune.runs.folder import read_one_run
from perilune.runs.result import Columns, axis_columns, stack_tables, table
from perilune.studies.capture import section
from perilune.studies.capture.powered_trajectory import PoweredTrajectory, propagate_schedule
from perilune.studies.capture.science_orbit import ScienceOrbit
from perilune.studies.capture.settings import ENGINE, ArrivalSettings, CaptureMapSettings
from perilune.studies.capture.spirals import ANTI_VELOCITY, MAX_COAST_S, BackwardSpirals
from perilune.studies.common.reference import data_used

POINT_MASSES = EphemerisModel(degree=0, cr_area_mass_m2_kg=0.0)  # the Moon, the Earth and the Sun
STATE_COLUMNS = ("x_km", "y_km", "z_km", "vx_km_s", "vy_km_s", "vz_km_s")

_SPIRALS_PER_CHUNK = 128  # enough for an efficient batch, and few enough to share among workers
_MAX_SPAN_CHECKED_S = 3650.0 * DAY_S  # a large tank must not demand centuries of ephemeris


@dataclass(frozen=True, eq=False)
class Scenario:
    """A spacecraft and its science orbit. The capture map is computed when it is first needed."""

    settings: CaptureMapSettings
    execution: Execution
    stored_crossings: Columns | None = None  # the map, if it was read from a run folder

    @classmethod
    def of(cls, settings: ArrivalSettings, execution: Execution) -> "Scenario":
        """The scenario of the settings, or of the stored map that they name.

        Only the propellant may differ from a stored map's, and the engine if a schedule is given.
        """
        if settings.map is None:
            return cls(settings.part(CaptureMapSettings), execution)
        run, map_settings = read_one_run(settings.map, "capture map", CaptureMapSettings, "--map")
        given = {
            name: getattr(settings, name)
            for name in CaptureMapSettings.model_fields
            if name in settings.model_fields_set
        }
        may_differ = ["propellant_kg", *(ENGINE if getattr(settings, "schedule", None) else ())]
        for name, value in given.items():
            stored = getattr(map_settings, name)
            if name not in may_differ and value != stored:
                raise InputError(
                    f"the map was made with {name} = {stored}, not {value}; "
                    "leave that setting out, or make another map"
                )
        return cls(map_settings.changed(**given), execution, run.columns["crossings"])

    def data_used(self, forces: EphemerisModel = POINT_MASSES) -> dict[str, Any]:
        return data_used(forces) | {name: getattr(self.settings, name) for name in ENGINE}

    @cached_property
    def orbit(self) -> ScienceOrbit:
        return ScienceOrbit(
            semi_major_axis_km=self.settings.semi_major_axis_km,
            eccentricity=self.settings.eccentricity,
            inclination_deg=self.settings.inclination_deg,
            perilune_argument_deg=self.settings.perilune_argument_deg,
            equator=self.settings.equator,
            ephemeris=POINT_MASSES.ephemeris,
        )

    @property
    def reference_plane(self) -> str:
        """The plane to which the orbital elements refer, in words."""
        if self.settings.equator == "earth":
            return "the Earth's J2000 equator"
        return "the Moon's equator"

    def engine(self, forces: EphemerisModel = POINT_MASSES) -> PoweredModel:
        """These forces with the engine's thrust, steered in velocity-normal-conormal axes."""
        return PoweredModel.of(
            forces,
            thrust_n=self.settings.thrust_mn / 1e3,
            isp_s=self.settings.isp_s,
            steering="vnc",
        )

    def crossings_of(
        self, times: Floats, nodes_deg: Floats, anomalies_deg: Floats
    ) -> tuple[Columns, Ints]:
        """The crossings of the spirals that reach the science orbit at these epochs and angles.

        Each argument has shape (spirals,). The second result is the `Status` of each spiral.
        """
        spirals = BackwardSpirals(
            forces=POINT_MASSES,
            engine=self.engine(),
            final_mass_kg=self.settings.final_mass_kg,
            propellant_kg=self.settings.propellant_kg,
            section_km=self.settings.section_km,
            apogee_test=self.settings.apogee_test,
        )
        found = spirals.crossings(times, self.orbit.states(times, nodes_deg, anomalies_deg))
        rows = table(
            spiral=found.spiral,
            node_deg=nodes_deg[found.spiral],
            ta_deg=anomalies_deg[found.spiral],
            **crossing_columns(found.crossing_tdb_s, found.states),
            mass_kg=found.mass_kg,
            coast_days=(found.ignition_tdb_s - found.crossing_tdb_s) / DAY_S,
            flight_days=(times[found.spiral] - found.crossing_tdb_s) / DAY_S,
            coasts_through_perilune=found.coasts_through_perilune,
        )
        return rows, found.endings

    @cached_property
    def computed_map(self) -> tuple[Columns, Ints]:
        """The crossings of the whole grid of spirals, and the `Status` of each spiral."""
        grid, engine = self.settings, self.engine()
        first_tdb_s = Epoch.parse(grid.epoch).tdb_s
        shape = (grid.epochs, grid.nodes, grid.anomalies)
        thrust_s = min(engine.burn_time_s(grid.propellant_kg), _MAX_SPAN_CHECKED_S)
        engine.require(first_tdb_s - thrust_s - MAX_COAST_S, first_tdb_s + grid.epochs * DAY_S)

        def map_chunk(cases: Ints) -> tuple[Columns, Ints]:
            day, node, anomaly = np.unravel_index(cases, shape)
            times = first_tdb_s + day * DAY_S
            rows, endings = self.crossings_of(
                times, 360.0 * node / grid.nodes, 360.0 * anomaly / grid.anomalies
            )
            return {**rows, "spiral": cases[rows["spiral"]]}, endings

        parts = self.execution.map_rows(
            "Propagating spirals", map_chunk, int(np.prod(shape)), _SPIRALS_PER_CHUNK
        )
        rows = stack_tables([part[0] for part in parts])
        endings = np.concatenate([part[1] for part in parts])
        return {"arc": np.arange(len(rows["spiral"])), **rows}, endings

    @property
    def crossings_if_any(self) -> Columns:
        """The stored map, or else the computed one. It may be empty."""
        return self.computed_map[0] if self.stored_crossings is None else self.stored_crossings

    @property
    def crossings(self) -> Columns:
        """The map. An empty one raises `InputError`."""
        rows = self.crossings_if_any
        if not len(rows["arc"]):
            raise InputError(
                "the capture map is empty; run 'perilune capture map' with the same settings to see why"
            )
        return rows

    def typical_arcs(self) -> list[int]:
        """The map's arcs, with the most typical first.

        Those that coast through a perilune come first, and within each group those whose flight time
        is nearest the median.
        """
        days, coasts = self.crossings["flight_days"], self.crossings["coasts_through_perilune"]
        return np.lexsort([np.abs(days - np.median(days)), ~coasts]).tolist()

    def arc_start(self, arc: int) -> tuple[float, Floats, float, ThrustSchedule]:
        """The TDB seconds, Moon-centred J2000 state and mass in kg at an arc's crossing, and its one burn."""
        count = len(self.crossings["arc"])
        if arc >= count:
            raise InputError(f"the map has no arc {arc}; give an --arc from 0 to {count - 1}")
        row = {key: values[arc] for key, values in self.crossings.items()}
        start = row["tdb_s"]
        rotating = np.array([row[key] for key in STATE_COLUMNS])
        state = frames.to_j2000(rotating, "earth-moon-rotating", start, POINT_MASSES.ephemeris)
        schedule = ThrustSchedule(
            starts=np.array([start + row["coast_days"] * DAY_S]),
            stops=np.array([start + row["flight_days"] * DAY_S]),
            directions=np.array([ANTI_VELOCITY]),
        )
        return start, state, row["mass_kg"], schedule

    def propagate_arc(self, arc: int) -> PoweredTrajectory:
        """An arc of the map, propagated forwards from its crossing with point masses."""
        start, state, mass_kg, schedule = self.arc_start(arc)
        return propagate_schedule(
            self.engine(),
            schedule,
            start=start,
            stop=schedule.stops[-1],
            state=state,
            mass_kg=mass_kg,
            propellant_kg=self.settings.propellant_kg,
        )


def crossing_columns(times: Floats, states: Floats) -> dict[str, Any]:
    """Table columns of the epoch, the Moon-centred rotating state and the Jacobi constant.

    `times`, (n,), are TDB seconds, and `states`, (n, 6), are Moon-centred J2000 in km and km/s.
    """
    rotating = POINT_MASSES.rotating_view(times, states)[0]
    return {
        "epoch": np.array(epoch_labels(times), dtype=str),
        "tdb_s": times,
        **axis_columns(rotating, "_km"),
        **axis_columns(rotating[:, 3:], "_km_s", "v"),
        "jacobi": section.jacobi(POINT_MASSES, times, states),
    }
