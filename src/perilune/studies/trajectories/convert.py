"""The `convert` command: rewrites a state or trajectory file in another format, centre, frame or step."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from perilune.arrays import norm
from perilune.environment.ephemeris import load_ephemeris
from perilune.environment.frames import EARTH_FRAMES
from perilune.errors import InputError
from perilune.formats.files import open_source, read_trajectory, state_of
from perilune.formats.interpolation_error import ACCEPTABLE_KM
from perilune.formats.opm_writer import write_state
from perilune.formats.samples import Samples
from perilune.formats.source import Contents, Stated
from perilune.formats.writing import format_of, tabulate
from perilune.notices import collecting, warn
from perilune.propagation.burn import maneuver_count, mass_ratio_between
from perilune.propagation.trajectory import Trajectory
from perilune.propagation.trajectory_burns import impulses_between_segments, restated_about
from perilune.runs.result import Progress, Result
from perilune.runs.study import study
from perilune.storage import require_writable
from perilune.studies.trajectories.settings import ConvertSettings

# A covariance belongs to a state if their epochs differ by less than this, the precision of a printed epoch.
_SAME_EPOCH_S = 1e-3
# The error of a table is sampled midway between neighbouring rows of the input and the output. Rows closer
# than this are skipped, since they may be one epoch rounded in two ways, on either side of an impulse.
_MIN_CHECKED_INTERVAL_S = 0.01


@study(ConvertSettings)
def run_conversion(
    settings: ConvertSettings, *, workers: int | None = None, progress: Progress | None = None
) -> Result:
    """Write a file's state or trajectory to a new file, in the format that its extension names.

    Parameters
    ----------
    settings
        The input and output files, and the output's centre, frame, step and interpolation.
    workers, progress
        They are not used, but every study accepts them.

    Returns
    -------
    Result
        The summary describes the new file. For a trajectory, `max_error_km` is the largest distance
        between the input and the new file, when that is interpolated as it declares.

    Raises
    ------
    InputError
        If the input cannot be read, the output cannot be written, or its format cannot hold what is
        asked.
    """
    old, new = settings.file, settings.to
    if new.is_dir() or (new.exists() and old.exists() and new.samefile(old)):
        raise InputError(
            f"{new} is a folder, or is the input file; give the output file another name"
        )
    is_state = new.suffix.lower() == ".opm"
    if not is_state:
        format_of(new)
    require_writable(new.parent, "choose another place")
    source = open_source(old, settings.body, Stated(*settings.of_table))
    contents = source.resolve(load_ephemeris())
    name = settings.name or source.description.object or old.name.partition(".")[0]
    written = (
        _write_one_state(settings, contents, name)
        if is_state
        else _write_trajectory(settings, contents, name)
    )
    return Result(
        "convert", settings, {"file": str(new), "from_format": source.description.format, **written}
    )


def _write_one_state(settings: ConvertSettings, contents: Contents, name: str) -> dict[str, Any]:
    """Write one state as an OPM, with its covariance and maneuvers, and return the summary's entries."""
    center = settings.center or ("earth" if contents.state.center == "earth" else "moon")
    if center not in ("moon", "earth"):
        raise InputError(f"an OPM cannot be centred on the {center}; give --center moon or earth")
    state = state_of(contents, settings.epoch).to(center=center)
    covariances = contents.covariances()
    contents = contents.only(state)
    at_epoch = [
        each.matrix
        for each in covariances
        if abs(each.epoch.seconds_since(state.epoch)) < _SAME_EPOCH_S
    ]
    if covariances and not at_epoch:
        warn("The file has no covariance at that epoch, so the OPM has none")
    if other_centers := {burn.center for burn in contents.burns if burn.axes != "j2000"} - {center}:
        raise InputError(
            "the file's maneuvers are in inertial VNB or RTN axes about the "
            f"{other_centers.pop()}, which an OPM about the {center} cannot state; give the "
            "maneuvers' centre as --center"
        )
    settings.to.parent.mkdir(parents=True, exist_ok=True)
    write_state(
        state,
        settings.to,
        name=name,
        object_id=contents.object_id,
        covariance=at_epoch[-1] if at_epoch else None,
        burns=contents.burns,
        mass_kg=contents.mass_kg,
        cr_area_mass_m2_kg=contents.model.cr_area_mass_m2_kg if contents.model else None,
        model=contents.recorded_model,
    )
    return {"format": "OPM", "center": center, "start_epoch": str(state.epoch), "rows": 1}


def _write_trajectory(settings: ConvertSettings, contents: Contents, name: str) -> dict[str, Any]:
    """Resample and write the trajectory, and return the summary's entries."""
    path = contents.trajectory
    if path is None and settings.to.suffix.lower() == ".ocm":
        return _write_state_as_ocm(settings, contents, name)
    if path is None:
        raise InputError(
            f"{settings.file} holds one state; write an .opm or an .ocm, or use 'perilune propagate'"
        )
    output_format = format_of(settings.to, contents.identity.naif_id)
    frame = settings.frame
    natural_center = "earth" if frame in EARTH_FRAMES else contents.state.center
    can_keep_center = natural_center in output_format.centers and not frame.startswith("moon")
    center = settings.center or (natural_center if can_keep_center else output_format.centers[0])
    layout = output_format.layout(center, frame, settings.step_s, settings.interpolation)
    try:
        covariances = contents.covariances()
    except InputError as error:
        if output_format.name in ("OEM", "OCM"):
            raise
        covariances = []
        warn(f"The input's covariances cannot be used, and are left out: {error}")
    if covariances and output_format.name not in ("OEM", "OCM"):
        warn(f"The file's {len(covariances)} covariance(s) are left out; an .oem keeps them")
    samples = replace(
        tabulate(path, layout, str(settings.to)),
        name=name,
        object_id=contents.object_id,
        covariances=covariances,
        model=contents.recorded_model,
    )
    if output_format.name == "OCM":
        samples = _with_maneuvers(samples, contents)
    else:
        _warn_of_dropped_maneuvers(contents)
    settings.to.parent.mkdir(parents=True, exist_ok=True)
    output_format.write(samples, settings.to)
    return {
        "format": output_format.name,
        "center": center,
        "frame": frame,
        "time_system": layout.time_scale,
        "interpolation": layout.method and str(layout.method),
        "start_epoch": str(path.start),
        "stop_epoch": str(path.stop),
        "segments": len(samples.tables),
        "rows": sum(len(times) for times, _ in samples.tables),
        "break_count": len(contents.breaks),
        "max_error_km": samples.error_km if layout.method else _error_read_back_km(settings, path),
    }


def _write_state_as_ocm(settings: ConvertSettings, contents: Contents, name: str) -> dict[str, Any]:
    """Write an input of one state as an OCM, and return the summary's entries."""
    if settings.step_s or settings.interpolation:
        raise InputError(f"{settings.file} holds one state; leave out --step-s and --interpolation")
    output_format = format_of(settings.to)
    layout = output_format.layout(settings.center or contents.state.center, settings.frame)
    state = contents.state.to(center=layout.center, frame=layout.frame)
    samples = Samples(
        tables=[(np.array([state.epoch.tdb_s]), state.vector[None])],
        center=layout.center,
        frame=layout.frame,
        name=name,
        object_id=contents.object_id,
        covariances=contents.covariances(),
        model=contents.recorded_model,
        time_scale=layout.time_scale,
    )
    samples = _with_maneuvers(samples, contents)
    settings.to.parent.mkdir(parents=True, exist_ok=True)
    output_format.write(samples, settings.to)
    return {"format": "OCM", "center": layout.center, "start_epoch": str(state.epoch), "rows": 1}


def _with_maneuvers(samples: Samples, contents: Contents) -> Samples:
    """Add the file's mass, Cr·A/m and maneuvers. If it lists none, its velocity jumps become impulses."""
    path, first = contents.trajectory, contents.only(contents.state)
    burns = first.burns or (impulses_between_segments(path) if path else ())
    if unlisted := contents.breaks_beyond(burns):
        warn(
            f"{len(unlisted)} unmarked burn(s) or position jump(s) in the input are not listed as "
            "maneuvers, but the new file's states still show them"
        )
    initial_mass_ratio = mass_ratio_between(first.burns, first.state.epoch.tdb_s, -math.inf)
    return replace(
        samples,
        burns=restated_about(samples.center, burns, path),
        mass_kg=contents.mass_kg and contents.mass_kg * initial_mass_ratio,
        cr_area_mass_m2_kg=contents.model.cr_area_mass_m2_kg if contents.model else None,
    )


def _warn_of_dropped_maneuvers(contents: Contents) -> None:
    dropped = (
        [f"the list of {maneuver_count(contents.burns)} maneuver(s)"] if contents.burns else []
    )
    dropped += ["the mass"] if contents.mass_kg else []
    dropped += (
        ["the area for radiation pressure"] if contents.model and not contents.records_model else []
    )
    if dropped:
        warn(f"The new file leaves out {' and '.join(dropped)}, which an .ocm keeps")


def _error_read_back_km(settings: ConvertSettings, path: Trajectory) -> float | None:
    """The largest position error of a table that declares no interpolation, as Perilune reads it back."""
    try:
        with collecting():
            read_back = read_trajectory(settings.to)
    except InputError as error:
        warn(f"The new file is written, but cannot be read back: {error}")
        return None
    knots = np.union1d(path.times(), read_back.times())
    times = ((knots[1:] + knots[:-1]) / 2.0)[np.diff(knots) > _MIN_CHECKED_INTERVAL_S]
    worst = float(norm((read_back.states(times) - path.states(times))[:, :3]).max(initial=0.0))
    if worst > ACCEPTABLE_KM and settings.step_s:
        warn(
            f"Interpolating between the new table's rows gives errors of up to {worst:.3g} km; "
            "shorten --step-s, or leave it out"
        )
    return worst
