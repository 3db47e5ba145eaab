"""The sampled states and the metadata that each writer of trajectory files takes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.frames import Center, Frame
from perilune.environment.identity import UNNAMED
from perilune.formats.force_record import record_lines
from perilune.formats.interpolation import HERMITE, Method
from perilune.formats.source import Covariance
from perilune.formats.time_systems import Clock
from perilune.propagation.burn import Burn


@dataclass(frozen=True, eq=False)
class Samples:
    """A trajectory that has been sampled for a file.

    `tables` holds, for each segment, its rows' TDB seconds (n,) and states (n, 6) in km and km/s.
    """

    tables: list[tuple[Floats, Floats]]
    center: Center
    frame: Frame
    name: str = UNNAMED.name
    object_id: str | None = None
    covariances: Sequence[Covariance] = ()
    model: EphemerisModel | None = None  # the trajectory's force model, if it is known
    burns: Sequence[Burn] = ()
    mass_kg: float | None = None  # before the first of the burns
    cr_area_mass_m2_kg: float | None = None  # is used if `model` is not known
    time_scale: str = "TDB"  # in which the epochs are written
    method: Method = HERMITE
    error_km: float | None = None  # the largest interpolation error with that method

    @property
    def clock(self) -> Clock:
        return Clock.starting_near(self.tables[0][0][0], self.time_scale)

    def printable_tables(self) -> Iterator[tuple[Floats, Floats]]:
        """The tables with their ends moved to whole microseconds, as the rows between already are."""
        clock = self.clock
        for times, states in self.tables:
            ends = [0, -1]
            moved = clock.tdb_s(np.round(clock.seconds(times[ends]), 6))
            times, states = times.copy(), states.copy()
            states[ends, :3] += states[ends, 3:] * (moved - times[ends])[:, None]
            times[ends] = moved
            yield times, states

    def comments(self) -> list[str]:
        """The comment lines that record the force model and the interpolation error."""
        if self.error_km is None:
            return record_lines(self.model)
        metres = np.format_float_positional(self.error_km * 1e3, 3, fractional=False, trim="-")
        accuracy = f"Largest error of the declared interpolation: {metres} m"
        return [*record_lines(self.model), accuracy]
