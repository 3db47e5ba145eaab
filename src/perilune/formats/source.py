"""What any file of states or trajectories comes down to."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from perilune.arrays import Floats
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.epoch import Epoch
from perilune.environment.identity import UNNAMED, Identity
from perilune.environment.state import State
from perilune.errors import InputError
from perilune.notices import warn
from perilune.propagation.burn import SAME_EPOCH_S, Burn, mass_ratio_between, part_of, parts_of
from perilune.propagation.trajectory import Trajectory
from perilune.propagation.trajectory_burns import impulses_shown
from perilune.storage import PathLike

JUMP_WITHIN_S = 1.0  # an impulse that is found between two rows is timed about this well
JUST_BEFORE_S = 1e-5  # the least that still shows in epochs that are written to the microsecond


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
    """What the user says of a file. It fills in what a table omits, and its frame prevails."""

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
        settled = {name: in_file[name] or given[name] for name in in_file}
        for name, value in in_file.items():
            if not (value and given[name]) or value.lower() == given[name].lower():
                continue
            if name != "frame":
                raise InputError(
                    f"{path} states {value}, not {given[name]}; leave --input-{name.replace('_', '-')} out"
                )
            note_override(path, f"the frame {value}", given[name])
            settled[name] = given[name]
        return list(settled.values())


def note_override(path: PathLike, statement: str, frame: str) -> None:
    warn(f"{path} states {statement}, but is read in {frame}, as was asked")


@dataclass(frozen=True, eq=False)
class Contents:
    """A file's first state, in its own centre; its path if it has one; and what else it offers.

    The mass is that of the first state. A trajectory already holds the burns within its span, so
    whatever propagates from a state of the file takes its burns from `burns_within`.
    """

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
    def identity(self) -> Identity:
        return self.state._identity or UNNAMED

    @property
    def recorded_model(self) -> EphemerisModel | None:
        return self.model if self.records_model else None

    def burns_within(self, start: Epoch, days: float) -> list[Burn]:
        """The burns to make from the file's state at `start`, or to undo if `days` is negative.

        Of one that is under way at the start, it is the part on that side of it.
        """
        burns, now = self._burns_around(start), start.tdb_s
        stop = now + days * DAY_S
        if days >= 0.0:
            return [burn for burn in parts_of(burns, now, math.inf) if burn.epoch.tdb_s < stop]
        return [
            burn
            for burn in parts_of(burns, -math.inf, now)
            if part_of(burn, stop if burn.duration_s else stop - SAME_EPOCH_S / 2.0, now)
        ]

    def mass_at(self, epoch: Epoch) -> float | None:
        """The mass that goes with the file's state at an epoch."""
        if self.mass_kg is None:
            return None
        first = self.state.epoch.tdb_s
        spent = mass_ratio_between(self._burns_around(self.state.epoch), -math.inf, first)
        spent_then = mass_ratio_between(self._burns_around(epoch), -math.inf, epoch.tdb_s)
        return self.mass_kg * (spent_then / spent)

    def only(self, state: State) -> "Contents":
        """As if the file held just this one of its states, with the mass then, and its burns."""
        burns, mass_kg = self._burns_around(state.epoch), self.mass_at(state.epoch)
        return replace(self, state=state, trajectory=None, burns=burns, mass_kg=mass_kg)

    def breaks_beyond(self, burns: Sequence[Burn]) -> list[Break]:
        """The breaks in the file's rows that these burns do not account for."""

        def stated_m_s(found: Break) -> float:
            during = parts_of(burns, found.start_tdb_s - 1e-3, found.stop_tdb_s + 1e-3)
            return sum(math.hypot(*burn.dv_m_s) for burn in during)

        return [b for b in self.breaks if b.kind != "burn" or stated_m_s(b) < b.dv_m_s / 2.0]

    def unlisted_impulses(self) -> list[Burn]:
        """The jumps in velocity between segments that are neither among the burns nor in a break."""
        stated = np.array([burn.epoch.tdb_s for burn in self.burns])
        return [
            jump
            for jump in (impulses_shown(self.trajectory) if self.trajectory else ())
            if not np.any(np.abs(stated - jump.epoch.tdb_s) <= JUMP_WITHIN_S)
            and not any(b.start_tdb_s <= jump.epoch.tdb_s <= b.stop_tdb_s for b in self.breaks)
        ]

    def _burns_around(self, epoch: Epoch) -> tuple[Burn, ...]:
        """The burns, timed so that the file's state at an epoch holds just those before that epoch.

        A lone state precedes an impulse at its epoch. A trajectory's state holds an impulse from the
        start of the segment that the impulse opens, which rounding may have moved off its epoch.
        """
        if (path := self.trajectory) is None:
            return self.burns

        def timed(burn: Burn) -> Burn:
            if burn.duration_s or abs(burn.epoch.seconds_since(epoch)) > JUMP_WITHIN_S:
                return burn
            if (jump := jump_near(path, burn.epoch.tdb_s)) is None:
                return burn
            if epoch.tdb_s >= jump or jump == path.start.tdb_s:
                return replace(burn, epoch=min(burn.epoch, epoch.plus(seconds=-JUST_BEFORE_S)))
            return replace(burn, epoch=max(burn.epoch, epoch))

        return tuple(map(timed, self.burns))


def jump_near(path: Trajectory, tdb_s: float) -> float | None:
    """The start of the segment that an impulse at this time opens, if there is one."""
    offsets = np.abs(path._starts - tdb_s)
    if offsets[1:].min(initial=np.inf) <= JUMP_WITHIN_S:
        return float(path._starts[1 + np.argmin(offsets[1:])])
    return path.start.tdb_s if offsets[0] <= EphemerisModel.instant else None


@dataclass(frozen=True, eq=False)
class Source:
    """A parsed file. `resolve` turns it into states, and refuses what cannot be used."""

    description: Description
    resolve: Callable[[Ephemeris], Contents]
