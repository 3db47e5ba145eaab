"""What any file of states or trajectories comes down to."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from perilune.arrays import Floats
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.epoch import Epoch
from perilune.environment.state import State
from perilune.errors import InputError
from perilune.propagation.burn import Burn, part_of
from perilune.propagation.trajectory import Trajectory
from perilune.storage import PathLike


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


@dataclass(frozen=True)
class Break:
    """Rows that no coast joins, though the file does not mark them. The size is what gravity lacks."""

    kind: str  # "burn", or "update" where the position jumps
    start_tdb_s: float
    stop_tdb_s: float
    dv_m_s: float
    jump_km: float
    line: int


@dataclass(frozen=True)
class Stated:
    """What the user says of a table, for where it does not say so itself."""

    center: str | None = None
    frame: str | None = None
    time_scale: str | None = None
    units: str | None = None

    def settle(self, path: PathLike, **in_file: str | None) -> list[str]:
        """The file's word or else the user's, for each of the names. Nothing is guessed."""
        given = {name: getattr(self, name) for name in in_file}
        if missing := [name for name in in_file if not (in_file[name] or given[name])]:
            words = " or ".join(
                name.replace("_", " ").replace("center", "centre") for name in missing
            )
            flags = " and ".join(f"--input-{name.replace('_', '-')}" for name in missing)
            raise InputError(
                f"{path} does not state its {words}; give {flags} to 'perilune convert', "
                "and use the file that it writes"
            )
        for name, value in in_file.items():
            if value and given[name] and value.lower() != given[name].lower():
                raise InputError(
                    f"{path} states {value}, not {given[name]}; leave --input-{name.replace('_', '-')} out"
                )
        return [in_file[name] or given[name] for name in in_file]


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
    breaks: tuple[Break, ...] = ()
    records_model: bool = False  # the file states the whole model, and not only Cr A/m

    @property
    def recorded_model(self) -> EphemerisModel | None:
        return self.model if self.records_model else None

    def burns_within(self, start: Epoch, days: float) -> list[Burn]:
        """Of one that is under way at the start, what remains."""
        ahead = (part_of(burn, start.tdb_s, math.inf) for burn in self.burns)
        return [b for b in ahead if b and b.epoch.seconds_since(start) < days * DAY_S]


@dataclass(frozen=True, eq=False)
class Source:
    """A parsed file. `resolve` turns it into states, and refuses what cannot be used."""

    description: Description
    resolve: Callable[[Ephemeris], Contents]
