"""Writes a trajectory in the format that the file's extension names."""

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
from perilune.formats.interpolation_error import checked_error_km
from perilune.formats.ocm_writer import write_ocm
from perilune.formats.oem_writer import write_oem
from perilune.formats.samples import Samples
from perilune.formats.sampling import Layout, export_segments, sample
from perilune.formats.spk_writer import write_spk
from perilune.orbits.baseline import Baseline
from perilune.propagation.trajectory import Trajectory
from perilune.propagation.trajectory_burns import impulses_between_segments, restated_about
from perilune.storage import PathLike

_MIN_STEP_S = 1e-3  # A CSV prints its dates to the millisecond, so closer rows would share a date.


class Format(NamedTuple):
    """An output format: its writer, and the centres, frames and interpolation that it can state."""

    name: str
    write: Callable[[Samples, PathLike], None]
    centers: tuple[Center, ...] = get_args(Center)
    frames: tuple[Frame, ...] = ("j2000",)
    methods: tuple[Method, ...] = (HERMITE, LAGRANGE)  # the first is the default
    time_scale: str | None = None  # None if the user may choose it

    def layout(
        self,
        center: Center,
        frame: Frame = "j2000",
        step_s: float | None = None,
        interpolation: Interpolation | None = None,
        time_scale: str | None = None,
    ) -> Layout:
        """Complete the user's choices with this format's defaults, and refuse those that it cannot hold."""
        self._check_axes(center, frame)
        if step_s is not None and not step_s >= _MIN_STEP_S:
            raise InputError(f"the step must be a millisecond or more, not {step_s} s")
        method = self._method(interpolation)
        # Users choose Lagrange interpolation for GMAT, which reads only UTC.
        scale = output_scale(time_scale, default="UTC" if method == LAGRANGE else "TDB")
        return Layout(
            center=center,
            frame=frame,
            method=method,
            time_scale=self.time_scale or scale,
            step_s=step_s,
            is_ccsds=self.name in ("OEM", "OCM"),
        )

    def _check_axes(self, center: Center, frame: Frame) -> None:
        for word, value, allowed in (
            ("centre", center, self.centers),
            ("frame", frame, self.frames),
        ):
            if value not in allowed:
                raise InputError(
                    f"{self.name} cannot hold the {word} {value}; use {' or '.join(allowed)}, or write a .csv"
                )
        if frame in EARTH_FRAMES and center != "earth":
            raise InputError(
                f"the frame {frame} can be written only for Earth-centred states; make the Earth "
                "the centre"
            )
        if self.name == "STK" and frame == "moon-me" and center != "moon":
            raise InputError(
                "an STK file in the frame moon-me must be centred on the Moon; change the centre"
            )

    def _method(self, interpolation: str | None) -> Method | None:
        if interpolation is None:
            return next(iter(self.methods), None)
        if interpolation.lower() not in get_args(Interpolation):
            raise InputError(
                f"the interpolation must be hermite or lagrange, not {interpolation!r}"
            )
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
    """The format that a file's extension names. `body` is the NAIF ID that an SPK gives the object."""
    if (found := _FORMATS.get(Path(path).suffix.lower())) is None:
        raise InputError(
            f"cannot tell the format of {path}; end its name in .oem, .ocm, .bsp, .csv, .e or .czml"
        )
    return found._replace(write=partial(write_spk, body=body)) if found.name == "SPK" else found


def tabulate(trajectory: Trajectory, layout: Layout, file_name: str) -> Samples:
    """Sample a trajectory for a file, and measure the interpolation error, with a warning if it is large."""
    if layout.time_scale == "UTC" and trajectory.start < Epoch.parse("1960-01-01"):
        raise InputError(
            f"{file_name} would be in UTC, which is not defined before 1960; write an .oem or a .bsp "
            "in TDB"
        )
    segments = export_segments(trajectory, layout)
    tables = sample(segments, layout)
    samples = Samples(tables, layout.center, layout.frame, time_scale=layout.time_scale)
    if layout.method is None:
        return samples
    error_km = checked_error_km(trajectory, segments, tables, layout, file_name)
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
    """Write a trajectory to a file, in the format that the file's extension names.

    Each coast and each finite burn is a segment of the file, so that no tool interpolates across a
    maneuver. The force model is recorded where it is known. An OCM also lists the maneuvers.

    Parameters
    ----------
    trajectory
        The trajectory or the baseline to write.
    path
        The file to write: a CCSDS .oem or .ocm, a SPICE .bsp or .spk, a .csv table, an STK .e, or a
        Cesium .czml.
    center
        The origin of the states. The default is the Moon, or the Earth if the frame is one of the
        Earth's, such as "itrf". A CZML file is always centred on the Earth.
    name
        The object's name. The default is its name in the file that the trajectory came from, GATEWAY
        for the baseline of the Gateway's orbit, and otherwise SPACECRAFT.
    body
        The object's NAIF ID in an SPK. The default is its ID in the file that the trajectory came from,
        or else -60000.
    frame
        The frame of the states. A CSV takes any frame. Besides "j2000", an OEM takes "moon-me",
        "moon-pa" and "itrf", and an STK file takes "moon-me" and "itrf".
    step_s
        The time between rows, in seconds. By default the step is adaptive, with an interpolation error
        of about 2 cm. A warning is logged if the file's declared interpolation errs by more than 100 m.
    interpolation
        The method that the file declares, "hermite" or "lagrange". The default is Hermite, except in a
        CZML file, which is always Lagrange. An SPK is always Hermite, and a CSV declares none.
        "lagrange" writes an OEM that GMAT reads.
    time_scale
        The time scale of an OEM, OCM or CSV: "UTC", "TAI", "TT" or "TDB". The default is TDB, or UTC
        with Lagrange interpolation. An SPK is always in TDB, and STK and CZML files are in UTC.
    mass_kg
        The spacecraft's mass before the first maneuver. Only an OCM can hold it.

    Raises
    ------
    InputError
        If the extension is unknown, or the format cannot hold the centre, frame, interpolation or mass.
        Also if the step is under a millisecond or gives over 2,000,000 rows, if the trajectory lasts
        under a millisecond, or if a file in UTC would start before 1960.
    """
    if isinstance(trajectory, Baseline):
        # An imported baseline has no patch points, and its `model` is not the one that produced it.
        model = trajectory.model if trajectory.patches else trajectory.trajectory._model
        trajectory = trajectory.trajectory
    else:
        model = trajectory._model
    identity = trajectory._identity or UNNAMED
    name, object_id = (identity.name, identity.object_id) if name is None else (name, None)
    file_format = format_of(path, identity.naif_id if body is None else body)
    center = center or ("earth" if frame in EARTH_FRAMES else "moon")
    center = "earth" if file_format.name == "CZML" else center
    layout = file_format.layout(center, frame, step_s, interpolation, time_scale)
    if mass_kg is not None and not (file_format.name == "OCM" and 0.0 < mass_kg < math.inf):
        raise InputError("mass_kg must be a positive number, and only an .ocm holds it")
    samples = replace(
        tabulate(trajectory, layout, str(path)), name=name, object_id=object_id, model=model
    )
    if file_format.name == "OCM":
        burns = restated_about(
            center, trajectory._burns or impulses_between_segments(trajectory), trajectory
        )
        samples = replace(samples, burns=burns, mass_kg=mass_kg)
    file_format.write(samples, path)
