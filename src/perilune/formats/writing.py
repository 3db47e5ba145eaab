"""Writing a trajectory in the format that its file's ending names."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, get_args

from perilune.environment.epoch import Epoch
from perilune.environment.frames import EARTH_FRAMES, Center, Frame
from perilune.environment.identity import DEFAULT_NAIF_ID, UNNAMED
from perilune.environment.output_scale import output_scale
from perilune.errors import InputError
from perilune.formats import table_writers
from perilune.formats.interpolation import HERMITE, LAGRANGE, Interpolation, Method
from perilune.formats.interpolation_error import judged_error_km
from perilune.formats.ocm_writer import write_ocm
from perilune.formats.oem_writer import write_oem
from perilune.formats.samples import Samples
from perilune.formats.sampling import Layout, sample, stretches_of
from perilune.formats.spk_writer import write_spk
from perilune.orbits.baseline import Baseline
from perilune.propagation.trajectory import Trajectory
from perilune.propagation.trajectory_burns import impulses_shown, restated_about
from perilune.storage import PathLike


class Format(NamedTuple):
    name: str
    write: Callable[[Samples, PathLike], None]
    centers: tuple[Center, ...] = get_args(Center)
    frames: tuple[Frame, ...] = ("j2000",)
    methods: tuple[Method, ...] = (HERMITE, LAGRANGE)  # that it can declare; the first by default
    time_scale: str | None = None  # if the format fixes it

    def layout(
        self,
        center: Center,
        frame: Frame = "j2000",
        step_s: float | None = None,
        interpolation: Interpolation | None = None,
        time_scale: str | None = None,
    ) -> Layout:
        """The user's choices with this format's defaults. What it cannot hold is refused."""
        self._check_axes(center, frame)
        if step_s is not None and not step_s >= 1e-3:
            raise InputError(f"the step must be a millisecond or more, not {step_s} s")
        method = self._method(interpolation)
        # Lagrange's interpolation is asked for on behalf of GMAT, which reads only UTC.
        scale = output_scale(time_scale, default="UTC" if method == LAGRANGE else "TDB")
        is_ccsds = self.name in ("OEM", "OCM")
        return Layout(center, frame, method, self.time_scale or scale, step_s, is_ccsds)

    def _check_axes(self, center: Center, frame: Frame) -> None:
        for word, value, known in (("centre", center, self.centers), ("frame", frame, self.frames)):
            if value not in known:
                raise InputError(
                    f"{self.name} cannot hold the {word} {value}; use {' or '.join(known)}, or write a .csv"
                )
        if frame in EARTH_FRAMES and center != "earth":
            raise InputError(
                f"the frame {frame} is written about the earth only; change the centre"
            )
        if self.name == "STK" and frame == "moon-me" and center != "moon":
            raise InputError("STK has the frame moon-me about the moon only; change the centre")

    def _method(self, interpolation: str | None) -> Method | None:
        if interpolation is None:
            return next(iter(self.methods), None)
        if interpolation.lower() not in get_args(Interpolation):
            raise InputError(f"the interpolation is hermite or lagrange, not {interpolation!r}")
        for method in self.methods:
            if method.name == interpolation.lower():
                return method
        raise InputError(
            f"Perilune's {self.name} files cannot declare {interpolation.title()} interpolation; "
            "leave the interpolation out, or write an .oem"
        )


_SPK = Format("SPK", write_spk, methods=(HERMITE,), time_scale="TDB")
_FORMATS = {
    ".oem": Format("OEM", write_oem, frames=("j2000", "moon-me", "moon-pa", "itrf")),
    ".ocm": Format("OCM", write_ocm),
    ".bsp": _SPK,
    ".spk": _SPK,
    ".csv": Format("CSV", table_writers.write_csv, frames=get_args(Frame), methods=()),
    ".e": Format(
        "STK",
        table_writers.write_stk,
        centers=("moon", "earth", "sun"),
        frames=("j2000", "moon-me", "itrf"),
        time_scale="UTC",
    ),
    ".czml": Format(
        "CZML", table_writers.write_czml, centers=("earth",), methods=(LAGRANGE,), time_scale="UTC"
    ),
}


def format_of(path: PathLike, body: int = DEFAULT_NAIF_ID) -> Format:
    if (found := _FORMATS.get(Path(path).suffix.lower())) is None:
        raise InputError(
            f"cannot tell the format of {path}; end its name in .oem, .ocm, .bsp, .csv, .e or .czml"
        )
    return found._replace(write=partial(write_spk, body=body)) if found.name == "SPK" else found


def tabulate(trajectory: Trajectory, layout: Layout, file_name: str) -> Samples:
    """A file's rows and their interpolation error, with a warning if that is over 100 m."""
    if layout.time_scale == "UTC" and trajectory.start < Epoch.parse("1960-01-01"):
        raise InputError(
            f"{file_name} would be in UTC, which is not defined before 1960; write an .oem or a .bsp "
            "in TDB"
        )
    stretches = stretches_of(trajectory, layout)
    tables = sample(stretches, layout)
    samples = Samples(tables, layout.center, layout.frame, time_scale=layout.time_scale)
    if layout.method is None:
        return samples
    error_km = judged_error_km(trajectory, stretches, tables, layout, file_name)
    return replace(samples, method=layout.method, error_km=error_km)


def write_trajectory(
    trajectory: Trajectory | Baseline,
    path: PathLike,
    *,
    center: Center | None = None,
    name: str | None = None,
    body: int | None = None,
    frame: Frame = "j2000",
    step_s: float | None = None,
    interpolation: Interpolation | None = None,
    time_scale: str | None = None,
    mass_kg: float | None = None,
) -> None:
    """Write an .oem, .ocm, .bsp, .csv, .e or .czml file, by its ending, with a segment for each coast.

    `name` is the object's, and `body` its NAIF number in an SPK. By default they are those of the
    file that the trajectory came from, or else SPACECRAFT and -60000; on its own orbit the Gateway is
    named. The centre is by default the Moon, or the Earth for one of its own frames, such as "itrf".
    CZML is always about the Earth. The force model is recorded, where it is known.
    An OCM also lists the trajectory's burns, and holds `mass_kg`, the mass before the first of them.

    Without `step_s`, the steps follow the motion. With it, a warning is logged if the file's declared
    interpolation is more than 100 m from the trajectory. `interpolation="lagrange"` writes an OEM
    that GMAT reads. `time_scale` is UTC, TAI, TT or TDB; it applies to an OEM, OCM or CSV, since the
    other formats fix their own, and is by default TDB, or UTC with Lagrange's interpolation.
    """
    if isinstance(trajectory, Baseline):
        # An imported baseline was not made in the model that it is flown in.
        model = trajectory.model if trajectory.patches else trajectory.trajectory._model
        trajectory = trajectory.trajectory
    else:
        model = trajectory._model
    known = trajectory._identity or UNNAMED
    name, object_id = (known.name, known.object_id) if name is None else (name, None)
    chosen = format_of(path, known.naif_id if body is None else body)
    center = center or ("earth" if frame in EARTH_FRAMES else "moon")
    center = "earth" if chosen.name == "CZML" else center
    layout = chosen.layout(center, frame, step_s, interpolation, time_scale)
    if mass_kg is not None and not (chosen.name == "OCM" and 0.0 < mass_kg < math.inf):
        raise InputError("mass_kg is a positive number, and only an .ocm holds it")
    samples = replace(
        tabulate(trajectory, layout, str(path)), name=name, object_id=object_id, model=model
    )
    if chosen.name == "OCM":
        burns = restated_about(center, trajectory._burns or impulses_shown(trajectory), trajectory)
        samples = replace(samples, burns=burns, mass_kg=mass_kg)
    chosen.write(samples, path)
