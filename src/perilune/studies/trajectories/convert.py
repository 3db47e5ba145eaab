"""Write a file again in another format, centre, frame or step."""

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
from perilune.propagation.trajectory_burns import impulses_shown, restated_about
from perilune.runs.result import Progress, Result
from perilune.runs.study import study
from perilune.storage import require_writable
from perilune.studies.trajectories.settings import ConvertSettings


@study(ConvertSettings)
def run_conversion(
    settings: ConvertSettings, *, workers: int | None = None, progress: Progress | None = None
) -> Result:
    """`max_error_km` is how far the new file, interpolated as it declares, is from the old one."""
    old, new = settings.file, settings.to
    if new.is_dir() or (new.exists() and old.exists() and new.samefile(old)):
        raise InputError(
            f"{new} is a folder, or the file that is read; give the new one another name"
        )
    is_state = new.suffix.lower() == ".opm"
    if not is_state:
        format_of(new)
    require_writable(new.parent, "choose another place")
    source = open_source(old, settings.body, Stated(*settings.of_table))
    contents, about = source.resolve(load_ephemeris()), source.description
    name = settings.name or about.object or old.name.partition(".")[0]
    written = (
        _write_one_state(settings, contents, name)
        if is_state
        else _write_path(settings, contents, name)
    )
    return Result("convert", settings, {"file": str(new), "from_format": about.format, **written})


def _write_one_state(settings: ConvertSettings, contents: Contents, name: str) -> dict[str, Any]:
    center = settings.center or ("earth" if contents.state.center == "earth" else "moon")
    if center not in ("moon", "earth"):
        raise InputError(f"an OPM is written about the moon or the earth, not the {center}")
    state, every = state_of(contents, settings.epoch).to(center=center), contents.covariances()
    contents = contents.only(state)
    known = [each.matrix for each in every if abs(each.epoch.seconds_since(state.epoch)) < 1e-3]
    if every and not known:
        warn("The file has no covariance at that epoch, so the OPM has none")
    if turning := {burn.center for burn in contents.burns if burn.axes != "j2000"} - {center}:
        raise InputError(f"its maneuvers are in axes about the {turning.pop()}; keep that centre")
    settings.to.parent.mkdir(parents=True, exist_ok=True)
    write_state(
        state,
        settings.to,
        name=name,
        object_id=contents.object_id,
        covariance=known[-1] if known else None,
        burns=contents.burns,
        mass_kg=contents.mass_kg,
        cr_area_mass_m2_kg=contents.model.cr_area_mass_m2_kg if contents.model else None,
        model=contents.recorded_model,
    )
    return {"format": "OPM", "center": center, "start_epoch": str(state.epoch), "rows": 1}


def _write_path(settings: ConvertSettings, contents: Contents, name: str) -> dict[str, Any]:
    if (path := contents.trajectory) is None and settings.to.suffix.lower() == ".ocm":
        return _write_state_as_ocm(settings, contents, name)
    if path is None:
        raise InputError(
            f"{settings.file} holds one state; write an .opm or an .ocm, or use 'perilune propagate'"
        )
    chosen, frame, own = (
        format_of(settings.to, contents.identity.naif_id),
        settings.frame,
        contents.state.center,
    )
    own = "earth" if frame in EARTH_FRAMES else own
    center = settings.center or (
        own if own in chosen.centers and frame[:4] != "moon" else chosen.centers[0]
    )
    layout = chosen.layout(center, frame, settings.step_s, settings.interpolation)
    try:
        covariances = contents.covariances()
    except InputError as error:
        if chosen.name in ("OEM", "OCM"):
            raise
        covariances = []
        warn(f"The file's covariances are left out, and cannot be used: {error}")
    if covariances and chosen.name not in ("OEM", "OCM"):
        warn(f"The file's {len(covariances)} covariance(s) are left out; an .oem keeps them")
    samples = replace(
        tabulate(path, layout, str(settings.to)),
        name=name,
        object_id=contents.object_id,
        covariances=covariances,
        model=contents.recorded_model,
    )
    if chosen.name == "OCM":
        samples = _with_maneuvers(samples, contents)
    else:
        _warn_of_dropped_maneuvers(contents)
    settings.to.parent.mkdir(parents=True, exist_ok=True)
    chosen.write(samples, settings.to)
    return {
        "format": chosen.name,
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
    if settings.step_s or settings.interpolation:
        raise InputError(f"{settings.file} holds one state; leave out --step-s and --interpolation")
    chosen = format_of(settings.to)
    layout = chosen.layout(settings.center or contents.state.center, settings.frame)
    state = contents.state.to(center=layout.center, frame=layout.frame)
    samples = Samples(
        [(np.array([state.epoch.tdb_s]), state.vector[None])],
        layout.center,
        layout.frame,
        name,
        contents.object_id,
        contents.covariances(),
        contents.recorded_model,
        time_scale=layout.time_scale,
    )
    samples = _with_maneuvers(samples, contents)
    settings.to.parent.mkdir(parents=True, exist_ok=True)
    chosen.write(samples, settings.to)
    return {"format": "OCM", "center": layout.center, "start_epoch": str(state.epoch), "rows": 1}


def _with_maneuvers(samples: Samples, contents: Contents) -> Samples:
    """With the file's spacecraft and maneuvers, or if it states none, the impulses that it shows."""
    path, first = contents.trajectory, contents.only(contents.state)
    burns = first.burns or (impulses_shown(path) if path else ())
    if unlisted := contents.breaks_beyond(burns):
        warn(
            f"{len(unlisted)} burn(s) or update(s) in the file's rows are not listed as maneuvers; "
            "the new file's trajectory still holds them"
        )
    unspent = mass_ratio_between(first.burns, first.state.epoch.tdb_s, -math.inf)
    return replace(
        samples,
        burns=restated_about(samples.center, burns, path),
        mass_kg=contents.mass_kg and contents.mass_kg * unspent,
        cr_area_mass_m2_kg=contents.model.cr_area_mass_m2_kg if contents.model else None,
    )


def _warn_of_dropped_maneuvers(contents: Contents) -> None:
    dropped = (
        [f"the list of {maneuver_count(contents.burns)} maneuver(s)"] if contents.burns else []
    )
    dropped += ["the mass"] if contents.mass_kg else []
    dropped += ["the radiation area"] if contents.model and not contents.records_model else []
    if dropped:
        warn(f"The new file leaves out {' and '.join(dropped)}, which an .ocm keeps")


def _error_read_back_km(settings: ConvertSettings, path: Trajectory) -> float | None:
    """A plain table declares no interpolation, so it is judged by Perilune's own reading."""
    try:
        with collecting():
            again = read_trajectory(settings.to)
    except InputError as error:
        warn(f"The new file is written, but cannot be read back: {error}")
        return None
    knots = np.union1d(path.times(), again.times())
    times = ((knots[1:] + knots[:-1]) / 2.0)[np.diff(knots) > 0.01]
    worst = float(norm((again.states(times) - path.states(times))[:, :3]).max(initial=0.0))
    if worst > ACCEPTABLE_KM and settings.step_s:
        warn(
            f"Between its rows, Perilune reads the new table up to {worst:.3g} km from the old file; "
            "shorten --step-s, or leave it out"
        )
    return worst
