"""Warnings about the parts of an input file that a command reads but does not use."""

from pathlib import Path

from perilune.environment.epoch import Epoch
from perilune.errors import InputError
from perilune.formats.source import Contents
from perilune.notices import collecting, warn
from perilune.propagation.burn import maneuver_count, parts_of


def has_covariance(contents: Contents) -> bool:
    """Whether a file states a covariance. An invalid one counts, and one of all zeros does not."""
    try:
        with collecting():
            return any(known.matrix.any() for known in contents.covariances())
    except InputError:
        return True


def warn_of_covariance(path: Path, contents: Contents, instead: str) -> None:
    """Warn if the file has a covariance. `instead` is a clause that says what the command does."""
    if has_covariance(contents):
        warn(f"The covariance in {path} is not used; {instead}")


def warn_of_later_states(path: Path, contents: Contents, advice: str = "") -> None:
    """Warn if the file holds a trajectory, in a command that uses only its first state."""
    if contents.trajectory is not None:
        advice = advice or "to use another, write it to an .opm with 'perilune convert --epoch'"
        warn(
            f"{path} runs to {contents.trajectory.stop}, but only its first state, at "
            f"{contents.state.epoch}, is used; {advice}"
        )


def warn_of_burns(path: Path, contents: Contents, span: tuple[float, float], fate: str) -> None:
    """Warn if the file has maneuvers within a span of TDB seconds.

    These are the maneuvers that it lists or, if it lists none, the velocity jumps of its trajectory.
    `fate` completes the sentence "... has 2 maneuver(s) from EPOCH on, which ...".
    """
    if stated := parts_of(contents.burns, *span):
        first = min(burn.epoch for burn in stated)
        warn(f"{path} has {maneuver_count(stated)} maneuver(s) from {first} on, which {fate}")
    elif contents.trajectory is not None and not contents.burns:
        times = [each.start_tdb_s for each in contents.breaks if each.kind == "burn"]
        times += [jump.epoch.tdb_s for jump in contents.unlisted_impulses()]
        if inside := sorted(time for time in times if span[0] <= time < span[1]):
            warn(f"{path} has {len(inside)} maneuver(s) from {Epoch(inside[0])} on, which {fate}")
