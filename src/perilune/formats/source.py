"""The types that every reader of states or trajectories returns, whatever the file's format.

A reader parses a file into a `Source`. Its `Description` is available even if Perilune cannot use the
file. Resolving the source gives the `Contents`: the states, maneuvers, covariances and mass.
"""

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
from perilune.propagation.trajectory_burns import impulses_between_segments
from perilune.storage import PathLike

JUMP_WITHIN_S = 1.0  # an impulse that is found between two rows is timed about this well
JUST_BEFORE_S = 1e-5  # the least that still shows in epochs that are written to the microsecond
_EPOCH_ROUNDING_S = 1e-3  # by which a listed burn may lie outside the rows of its break


class UnsupportedError(InputError):
    """A valid file has a centre, frame or time system that Perilune does not support."""


@dataclass(frozen=True)
class Description:
    """A file's metadata as `inspect` reports it, in the file's own names and time system."""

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
    """The covariance (6, 6) of position and velocity at an epoch, in J2000, in km and km/s."""

    epoch: Epoch
    matrix: Floats


@dataclass(frozen=True)
class Break:
    """A burn or a position jump that a table's rows show, and that the file does not mark."""

    kind: str  # "burn", or "update" for a position jump
    start_tdb_s: float  # of the last row before the break
    stop_tdb_s: float  # of the first row after it
    dv_m_s: float  # the change of velocity that the force model does not explain
    jump_km: float  # 0 for a burn
    line: int  # of the last row before the break


@dataclass(frozen=True)
class Stated:
    """The conventions that the user states for a file, with the `--input-*` flags.

    They supply what the file omits. Only the frame can override what the file states.
    """

    center: str | None = None
    frame: str | None = None
    time_scale: str | None = None
    units: str | None = None

    def settle(self, path: PathLike, **in_file: str | None) -> list[str]:
        """The file's value of each keyword, or else the user's, in the order of the keywords.

        The keywords are fields of this class. A value that neither gives is an error, and so is a
        conflict between the two, except that the user's frame is taken with a warning.
        """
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
                    f"{path} states {value}, not {given[name]} as you specified; leave "
                    f"--input-{name.replace('_', '-')} out"
                )
            note_override(path, f"the frame {value}", given[name])
            settled[name] = given[name]
        return list(settled.values())


def note_override(path: PathLike, statement: str, frame: str) -> None:
    warn(f"{path} states {statement}, but is read in {frame}, as requested")


@dataclass(frozen=True, eq=False)
class Contents:
    """What a file holds: its first state, about the file's centre, and any trajectory and maneuvers.

    The mass is that of the first state. A trajectory already holds the burns within its span, so
    whatever propagates from a state of the file takes its burns from `burns_within`.
    """

    state: State
    trajectory: Trajectory | None = None
    burns: tuple[Burn, ...] = ()
    covariances: Callable[[], list[Covariance]] = list  # reads them only when they are needed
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

        A burn that is under way at `start` is cut there, and only the part within the span is kept.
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
        first_ratio = mass_ratio_between(self._burns_around(self.state.epoch), -math.inf, first)
        ratio = mass_ratio_between(self._burns_around(epoch), -math.inf, epoch.tdb_s)
        return self.mass_kg * (ratio / first_ratio)

    def only(self, state: State) -> "Contents":
        """The contents reduced to one of the file's states, with the mass then and all the burns."""
        burns, mass_kg = self._burns_around(state.epoch), self.mass_at(state.epoch)
        return replace(self, state=state, trajectory=None, burns=burns, mass_kg=mass_kg)

    def breaks_beyond(self, burns: Sequence[Burn]) -> list[Break]:
        """The position jumps, and the burns in the rows of which `burns` explain under half the Δv."""

        def stated_m_s(found: Break) -> float:
            during = parts_of(
                burns, found.start_tdb_s - _EPOCH_ROUNDING_S, found.stop_tdb_s + _EPOCH_ROUNDING_S
            )
            return sum(math.hypot(*burn.dv_m_s) for burn in during)

        return [b for b in self.breaks if b.kind != "burn" or stated_m_s(b) < b.dv_m_s / 2.0]

    def unlisted_impulses(self) -> list[Burn]:
        """The jumps in velocity between segments that are neither among the burns nor in a break."""
        stated = np.array([burn.epoch.tdb_s for burn in self.burns])
        return [
            jump
            for jump in (impulses_between_segments(self.trajectory) if self.trajectory else ())
            if not np.any(np.abs(stated - jump.epoch.tdb_s) <= JUMP_WITHIN_S)
            and not any(b.start_tdb_s <= jump.epoch.tdb_s <= b.stop_tdb_s for b in self.breaks)
        ]

    def _burns_around(self, epoch: Epoch) -> tuple[Burn, ...]:
        """The burns, retimed so that the file's state at `epoch` includes exactly the earlier ones.

        In a file of one state, that state precedes an impulse at its epoch. In a trajectory, an impulse
        takes effect where its segment starts, which rounding may have moved off the listed epoch.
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
    """The TDB start of the segment that begins with an impulse at this time, if there is one."""
    offsets = np.abs(path._starts - tdb_s)
    if offsets[1:].min(initial=np.inf) <= JUMP_WITHIN_S:
        return float(path._starts[1 + np.argmin(offsets[1:])])
    return path.start.tdb_s if offsets[0] <= EphemerisModel.instant else None


@dataclass(frozen=True, eq=False)
class Source:
    """One object of a parsed file. `resolve` computes its contents, or raises `UnsupportedError`."""

    description: Description
    resolve: Callable[[Ephemeris], Contents]
