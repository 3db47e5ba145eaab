"""The `inspect` command: describes what a state, trajectory, conjunction or tracking file holds."""

from dataclasses import asdict
from typing import Any

from perilune.environment.constants import DAY_S
from perilune.environment.ephemeris import load_ephemeris
from perilune.environment.epoch import Epoch
from perilune.environment.label_memory import remember
from perilune.errors import InputError
from perilune.formats.files import first_of, open_sources
from perilune.formats.source import Break, Contents, Description, Stated, UnsupportedError
from perilune.notices import unused_in, warn
from perilune.orbits.eclipses import find_eclipses
from perilune.orbits.impact import first_impact
from perilune.propagation.burn import maneuver_count
from perilune.runs.result import Progress, Result, table
from perilune.runs.study import study
from perilune.studies.common import tables
from perilune.studies.trajectories.other_messages import describe_message
from perilune.studies.trajectories.settings import InspectSettings

# A trajectory that meets the surface this soon before its end is a landing, and gets no warning.
_TOUCHDOWN_S = 60.0


@study(InspectSettings)
def run_inspection(
    settings: InspectSettings, *, workers: int | None = None, progress: Progress | None = None
) -> Result:
    """Describe a file. A valid one that Perilune cannot use, such as one about Mars, is described too.

    Parameters
    ----------
    settings
        The file, the object to read from it, and any conventions that it does not state.
    workers, progress
        They are not used, but every study accepts them.

    Returns
    -------
    Result
        The summary has the file's `format`, `object`, `center`, `frame` and epochs, whether it is
        `usable`, and its `unused` content. A trajectory adds the tables `path`, `perilunes` and
        `eclipses`, and `breaks` if its rows show burns or position jumps that it does not mark.

    Raises
    ------
    InputError
        If the file is missing, damaged or in an unknown format.
    """
    try:
        sources = open_sources(settings.file, settings.body, Stated(*settings.of_table))
    except InputError:
        if (message := describe_message(settings.file)) is None:
            raise
        return Result("inspect", settings, message)
    source, ephemeris = first_of(settings.file, sources), load_ephemeris()
    summary: dict[str, Any] = asdict(source.description)
    if sources[1:]:
        keys = ("object", "start_epoch", "stop_epoch")
        descriptions = [asdict(each.description) for each in sources]
        summary["objects"] = [
            {"number": number, **{key: description[key] for key in keys}}
            for number, description in enumerate(descriptions, start=1)
        ]
    try:
        contents = source.resolve(ephemeris)
    except UnsupportedError as error:
        reason = f"The file is valid, but Perilune cannot use it: {error}."
        return Result("inspect", settings, summary | {"usable": False}, warnings=(reason,))
    _read_covariances(contents)
    summary |= {"usable": True, "first_state": contents.state.vector}
    summary["unused"] = unused_in(settings.file)
    path = contents.trajectory
    if source.description.format == "SPK":
        summary["naif_id"] = contents.identity.naif_id
    _remember_span(source.description, contents)
    if path is None:
        return Result("inspect", settings, summary | {"maneuvers": maneuver_count(contents.burns)})
    impact = first_impact(path)
    if impact and path.stop.tdb_s - impact.tdb_s > _TOUCHDOWN_S:
        warn(
            f"The trajectory {impact.description}, but the file continues past that. The perilunes "
            "and eclipses are those of the whole file; other commands stop at the impact"
        )
    eclipses = find_eclipses(path)
    breaks = [_break_row(each) for each in contents.breaks]
    summary |= {
        "span_days": path.stop.seconds_since(path.start) / DAY_S,
        "perilunes": len(path.perilunes),
        **tables.perilune_summary(path.perilunes),
        **tables.eclipse_summary(eclipses),
        **({"maneuvers": maneuver_count(contents.burns)} if contents.burns else {}),
        "break_count": len(contents.breaks),
        "breaks": breaks,
    }
    columns = tables.trajectory_tables(path, eclipses)
    if breaks:
        columns["breaks"] = table(**{key: [row[key] for row in breaks] for key in breaks[0]})
    return Result(
        "inspect",
        settings,
        summary,
        columns=columns,
        data_used={"ephemeris": ephemeris.spk_path.name},
    )


def _read_covariances(contents: Contents) -> None:
    """Read the covariances, since their errors and unused keywords are found only then."""
    try:
        contents.covariances()
    except InputError as error:
        warn(f"Commands that need the file's covariance will refuse it: {error}")


def _remember_span(description: Description, contents: Contents) -> None:
    """Record the instants behind the file's start and stop dates, so that `--time-scale` converts them."""
    path, only = contents.trajectory, contents.state.epoch
    start, stop = (path.start, path.stop) if path else (only, only)
    remember(
        [description.start_epoch, description.stop_epoch], [start.tdb_s, stop.tdb_s], decimals=3
    )


def _break_row(found: Break) -> dict[str, Any]:
    """The table's row for a *break*: a burn or a position jump that the file shows but does not mark."""
    return {
        "epoch": str(Epoch(found.start_tdb_s)),
        "kind": found.kind,
        "duration_s": found.stop_tdb_s - found.start_tdb_s,
        "dv_m_s": found.dv_m_s,
        "jump_km": found.jump_km,
        "line": found.line,
    }
