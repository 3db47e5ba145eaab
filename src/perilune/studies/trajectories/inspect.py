"""Say what a file holds."""

from dataclasses import asdict
from typing import Any

from perilune.environment.constants import DAY_S
from perilune.environment.ephemeris import load_ephemeris
from perilune.formats.files import open_source
from perilune.formats.source import UnsupportedError
from perilune.orbits.eclipses import find_eclipses
from perilune.runs.result import Progress, Result
from perilune.studies.common import tables
from perilune.studies.trajectories.settings import InspectSettings


def run_inspection(
    settings: InspectSettings, *, workers: int | None = None, progress: Progress | None = None
) -> Result:
    """A sound file that Perilune cannot use, such as one about Mars, is described as far as it goes."""
    source, ephemeris = open_source(settings.file, settings.body), load_ephemeris()
    summary: dict[str, Any] = asdict(source.description)
    try:
        contents = source.resolve(ephemeris)
    except UnsupportedError as error:
        reason = f"The file is sound but cannot be used: {error}."
        return Result("inspect", settings, summary | {"usable": False}, warnings=(reason,))
    summary |= {"usable": True, "first_state": contents.state.vector}
    path = contents.trajectory
    if path is None:
        return Result("inspect", settings, summary | {"maneuvers": len(contents.burns)})
    eclipses = find_eclipses(path)
    summary |= {
        "span_days": path.stop.seconds_since(path.start) / DAY_S,
        "perilunes": len(path.perilunes),
        **tables.perilune_summary(path.perilunes),
        **tables.eclipse_summary(eclipses),
    }
    columns = tables.trajectory_tables(path, eclipses)
    return Result("inspect", settings, summary, columns, {}, {"ephemeris": ephemeris.spk_path.name})
