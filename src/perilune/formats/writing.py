"""Writing a trajectory in the format that its file's ending names."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple, get_args

from perilune.environment.frames import Center, Frame
from perilune.errors import InputError
from perilune.formats import table_writers
from perilune.formats.oem_writer import write_oem
from perilune.formats.sampling import Samples, sample
from perilune.formats.spk_writer import GATEWAY_ID, write_spk
from perilune.orbits.baseline import Baseline
from perilune.propagation.trajectory import Trajectory
from perilune.storage import PathLike


class Format(NamedTuple):
    name: str
    write: Callable[[Samples, PathLike], None]
    centers: tuple[Center, ...] = get_args(Center)
    frames: tuple[Frame, ...] = ("j2000",)

    def check(self, center: Center, frame: Frame) -> None:
        for word, value, known in (("centre", center, self.centers), ("frame", frame, self.frames)):
            if value not in known:
                raise InputError(
                    f"{self.name} cannot hold the {word} {value}; use {' or '.join(known)}, or write a .csv"
                )
        if self.name == "STK" and frame != "j2000" and center != "moon":
            raise InputError("STK has the frame moon-me about the moon only; change the centre")


_FORMATS = {
    ".oem": Format("OEM", write_oem, frames=("j2000", "moon-me", "moon-pa")),
    ".bsp": Format("SPK", write_spk),
    ".spk": Format("SPK", write_spk),
    ".csv": Format("CSV", table_writers.write_csv, frames=get_args(Frame)),
    ".e": Format("STK", table_writers.write_stk, ("moon", "earth", "sun"), ("j2000", "moon-me")),
    ".czml": Format("CZML", table_writers.write_czml, ("earth",)),
}


def format_of(path: PathLike, body: int = GATEWAY_ID) -> Format:
    if (found := _FORMATS.get(Path(path).suffix.lower())) is None:
        raise InputError(
            f"cannot tell the format of {path}; end its name in .oem, .bsp, .csv, .e or .czml"
        )
    return found._replace(write=partial(write_spk, body=body)) if found.name == "SPK" else found


def write_trajectory(
    trajectory: Trajectory | Baseline,
    path: PathLike,
    *,
    center: Center = "moon",
    name: str = "GATEWAY",
    body: int = GATEWAY_ID,
    frame: Frame = "j2000",
    step_s: float | None = None,
) -> None:
    """Write an .oem, .bsp, .csv, .e or .czml file, as the ending says, with a segment for each coast.

    `name` goes into an OEM or CZML, and `body` into an SPK. CZML is always about the Earth. Without
    `step_s`, the steps follow the motion. The force model is recorded, where it is known.
    """
    if isinstance(trajectory, Baseline):
        # An imported baseline was not made in the model that it is flown in.
        model = trajectory.model if trajectory.patches else trajectory.trajectory._model
        trajectory = trajectory.trajectory
    else:
        model = trajectory._model
    chosen = format_of(path, body)
    center = "earth" if chosen.name == "CZML" else center
    chosen.check(center, frame)
    if step_s is not None and not step_s >= 1e-3:
        raise InputError(f"the step must be a millisecond or more, not {step_s} s")
    tables = sample(trajectory, center, frame, step_s)
    chosen.write(Samples(tables, center, frame, name, model=model), path)
