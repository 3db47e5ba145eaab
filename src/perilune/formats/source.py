"""What any file of states or trajectories comes down to."""

from collections.abc import Callable
from dataclasses import dataclass

from perilune.arrays import Floats
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.epoch import Epoch
from perilune.environment.state import State
from perilune.errors import InputError
from perilune.propagation.single import Burn
from perilune.propagation.trajectory import Trajectory


class UnsupportedError(InputError):
    """A sound file about a centre, frame or time system that Perilune has no use for."""


@dataclass(frozen=True)
class Description:
    """A file in its own words."""

    format: str
    object: str
    center: str
    frame: str
    time_system: str
    start_epoch: str
    stop_epoch: str
    segments: int


@dataclass(frozen=True, eq=False)
class Covariance:
    """Of position and velocity (6, 6) in J2000, in km and km/s."""

    epoch: Epoch
    matrix: Floats


@dataclass(frozen=True, eq=False)
class Contents:
    """A file's first state, in its own centre; its path if it has one; and what else it offers."""

    state: State
    trajectory: Trajectory | None = None
    burns: tuple[Burn, ...] = ()
    covariances: Callable[[], list[Covariance]] = list  # resolved only when they are wanted
    model: EphemerisModel | None = None  # as far as the file says
    mass_kg: float | None = None
    object_id: str | None = None

    def burns_within(self, start: Epoch, days: float) -> list[Burn]:
        return [b for b in self.burns if 0.0 <= b.epoch.seconds_since(start) < days * DAY_S]


@dataclass(frozen=True, eq=False)
class Source:
    """A parsed file. `resolve` turns it into states, and refuses what cannot be used."""

    description: Description
    resolve: Callable[[Ephemeris], Contents]
