"""Reading and writing states, trajectories and baselines, whatever the format."""

from pathlib import Path

from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.ephemeris import Ephemeris, load_ephemeris
from perilune.environment.epoch import Epoch
from perilune.environment.frames import Center
from perilune.environment.state import State
from perilune.errors import InputError
from perilune.formats import baseline_file, ccsds, horizons, spk, state_csv
from perilune.formats.oem_reader import read_oem
from perilune.formats.oem_writer import write_oem
from perilune.formats.opm import read_opm
from perilune.formats.source import Contents, Description, Source
from perilune.orbits.baseline import Baseline
from perilune.propagation.trajectory import Trajectory
from perilune.storage import PathLike, open_text, read_head, read_text

_HEAD = 20_000  # characters in which a format shows itself


def open_source(path: PathLike, body: int | None = None) -> Source:
    """Parse a file. Its format is told from its content, not from its name."""
    if read_head(path, 8).startswith((b"DAF/SPK", b"NAIF/DAF")):
        return spk.read_spk(path, body)
    if _is_native(path):
        return _native_source(baseline_file.read_native_baseline(path))
    text = read_text(path)
    kind = ccsds.message_kind(text[:_HEAD])
    if kind in ("OEM", "OPM"):
        return (read_oem if kind == "OEM" else read_opm)(path, text)
    if kind == "CDM":
        raise InputError(f"{path} is a conjunction message; give it to 'perilune screen --cdm'")
    if state_csv.is_state_csv(text[:_HEAD]):
        return state_csv.read_csv(path, text)
    if horizons.is_horizons(text[:_HEAD]):
        return horizons.read_horizons(path, text)
    raise InputError(
        f"{path} is {'not in a known format' if text.strip() else 'empty'}; name a baseline.json, "
        "an OEM, an OPM, an SPK or a Horizons vector table"
    )


def read_trajectory(
    path: PathLike, *, body: int | None = None, ephemeris: Ephemeris | None = None
) -> Trajectory:
    """From an OEM, SPK, Horizons table, CSV or baseline file. `body` picks one from an SPK."""
    trajectory = open_source(path, body).resolve(ephemeris or load_ephemeris()).trajectory
    if trajectory is None:
        raise InputError(f"{path} holds one state, not a trajectory; propagate from it first")
    return trajectory


def read_state(
    path: PathLike,
    epoch: Epoch | str | None = None,
    *,
    body: int | None = None,
    ephemeris: Ephemeris | None = None,
) -> State:
    """An OPM's state, or that of any trajectory file at its start or at `epoch`."""
    return state_of(open_source(path, body).resolve(ephemeris or load_ephemeris()), epoch)


def state_of(contents: Contents, epoch: Epoch | str | None) -> State:
    if epoch is None or abs(Epoch.parse(epoch).seconds_since(contents.state.epoch)) < 1e-6:
        return contents.state
    if contents.trajectory is None:
        raise InputError(
            f"the file has a state at {contents.state.epoch} only; leave the epoch out"
        )
    return contents.trajectory.state_at(epoch, contents.state.center)


def load_baseline(
    path: PathLike, *, body: int | None = None, model: EphemerisModel | None = None
) -> Baseline:
    """A saved baseline with its own force model, or any trajectory file, to be flown in `model`."""
    if _is_native(path):
        return baseline_file.read_native_baseline(path)
    model = model or EphemerisModel()
    return Baseline(
        read_trajectory(path, body=body, ephemeris=model.ephemeris), model, Path(path).name
    )


def write_trajectory(
    trajectory: Trajectory | Baseline,
    path: PathLike,
    *,
    center: Center = "moon",
    name: str = "GATEWAY",
    body: int = spk.GATEWAY_ID,
) -> None:
    """Write an .oem, .bsp or .csv file, as the path's ending says, with a segment for each coast.

    `name` goes into an OEM and `body` into an SPK.
    """
    trajectory = trajectory.trajectory if isinstance(trajectory, Baseline) else trajectory
    ending = Path(path).suffix.lower()
    if ending == ".oem":
        write_oem(trajectory, path, center=center, name=name)
    elif ending in (".bsp", ".spk"):
        spk.write_spk(trajectory, path, center=center, body=body)
    elif ending == ".csv":
        state_csv.write_csv(trajectory, path, center=center)
    else:
        raise InputError(f"cannot tell the format of {path}; end its name in .oem, .bsp or .csv")


def _is_native(path: PathLike) -> bool:
    with open_text(path) as file:
        return file.read(_HEAD).lstrip().startswith("{")


def _native_source(baseline: Baseline) -> Source:
    path = baseline.trajectory
    span = str(path.start), str(path.stop)
    contents = Contents(path.state_at(path.start), path, model=baseline.model)
    return Source(
        Description("baseline", baseline.name, "MOON", "J2000", "TDB", *span, 1), lambda _: contents
    )
