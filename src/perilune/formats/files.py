"""Reading states, trajectories and baselines, whatever the format."""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.ephemeris import Ephemeris, load_ephemeris
from perilune.environment.epoch import Epoch
from perilune.environment.state import State
from perilune.errors import InputError
from perilune.formats import baseline_file, ccsds, ccsds_terms, foreign, horizons, rows, spk, stk
from perilune.formats.column_names import find_header
from perilune.formats.columns import read_columns
from perilune.formats.file_frames import READABLE
from perilune.formats.force_record import recorded_model
from perilune.formats.frame_override import with_frame
from perilune.formats.object_names import identified
from perilune.formats.ocm import read_ocm
from perilune.formats.oem_reader import OemSegment, oem_source, parse_oem
from perilune.formats.opm import read_opm
from perilune.formats.source import Contents, Description, Source, Stated
from perilune.formats.tabulated import UNITS
from perilune.formats.time_systems import SYSTEMS
from perilune.formats.unread import Account, accounting, reporting
from perilune.notices import deferred_warnings, note_unused, warn
from perilune.orbits.baseline import Baseline
from perilune.propagation.burn import maneuver_count
from perilune.propagation.trajectory import Trajectory
from perilune.storage import PathLike, decompressed_head, open_text, read_text

_HEAD = 20_000  # characters in which a format shows itself
_NOTHING = Stated()


def open_sources(
    path: PathLike, body: int | None = None, stated: Stated = _NOTHING
) -> list[Source]:
    """A file's objects: all, or that which `body` picks. Its format is told from its content."""
    head = decompressed_head(path, 512)
    if head.startswith((b"DAF/SPK", b"NAIF/DAF")):
        source = _with_record(spk.read_spk(path, body), model_recorded_in(path))
        return _stating_all(path, [source], stated)
    if what := foreign.binary_format(head):
        raise InputError(f"{path} is {what}")
    if _is_native(path):
        return _stating_all(
            path, [_native_source(baseline_file.read_native_baseline(path))], stated
        )
    sources = list(map(identified, _text_sources(path, read_text(path), stated)))
    if len(sources) == 1:
        return [_with_record(sources[0], model_recorded_in(path))]
    if body is None:
        return sources
    if not 1 <= body <= len(sources):
        raise InputError(f"{path} has no object {body}; choose from {numbered_objects(sources)}")
    others = (f"object {n}" for n in range(1, len(sources) + 1) if n != body)
    note_unused(path, others, descriptive=True)
    return [sources[body - 1]]


def open_source(path: PathLike, body: int | None = None, stated: Stated = _NOTHING) -> Source:
    return first_of(path, open_sources(path, body, stated))


def first_of(path: PathLike, sources: list[Source]) -> Source:
    if len(sources) > 1:
        warn(
            f"{path} holds {len(sources)} objects, and the first is used; "
            f"--body chooses from {numbered_objects(sources)}"
        )
    return sources[0]


def numbered_objects(sources: list[Source]) -> str:
    names = [f"{n} ({source.description.object})" for n, source in enumerate(sources, start=1)]
    return ", ".join(names[:10]) + ", ..." * (len(names) > 10)


def _with_record(source: Source, recorded: EphemerisModel | None) -> Source:
    """The source with the force model that Perilune recorded in its file, if it did."""
    if recorded is None:
        return source

    def resolve(ephemeris: Ephemeris) -> Contents:
        contents = source.resolve(ephemeris)
        # An OPM's own area and mass prevail, since a user may have edited them.
        area = (contents.model or recorded).cr_area_mass_m2_kg
        model = replace(recorded, cr_area_mass_m2_kg=area)
        trajectory = contents.trajectory and replace(contents.trajectory, _model=model)
        return replace(contents, trajectory=trajectory, model=model, records_model=True)

    return Source(source.description, resolve)


def _text_sources(path: PathLike, text: str, stated: Stated) -> list[Source]:
    head = text[:_HEAD]
    if ccsds.message_kind(head):
        return _stating_all(path, _messages(path, text, stated.frame), replace(stated, frame=None))
    if re.search(r"(?im)^\s*stk\.v\.", head):
        with accounting(path, "STK") as account:
            return [reporting(stk.read_stk(path, text, stated), [account])]
    if head.lstrip().startswith("{"):
        return horizons.read_horizons(path, horizons.from_json(path, text), stated)
    if what := foreign.text_format(head):
        raise InputError(f"{path} is {what}")
    header, is_horizons = find_header(head), horizons.is_horizons(head)
    if header and not (is_horizons and (not header.times or "$$SOE" in text.upper())):
        return read_columns(path, text, header, stated)
    if is_horizons:
        return horizons.read_horizons(path, text, stated)
    raise InputError(
        f"{path} is {'not in a known format' if text.strip() else 'empty'}; name a baseline.json, an OEM, "
        "OPM, OCM, SPK, STK or Horizons file, or a table with the columns epoch, x, y, z, vx, vy and vz"
    )


def _messages(path: PathLike, text: str, frame: str | None) -> list[Source]:
    """The OEMs of one object make one trajectory."""
    objects, others = dict[str | int, Source | list[OemSegment]](), list[str]()
    accounts = defaultdict[str | int, list[Account]](list)
    for number, (kind, stream) in enumerate(ccsds.messages(path, text)):
        key: str | int = number
        entries = with_frame(path, stream, frame) if frame else stream
        with accounting(path, kind) as account:
            if kind == "OEM":
                segments = parse_oem(path, entries)
                held = objects.get(key := _object_of(path, segments))
                objects[key] = (held if isinstance(held, list) else []) + segments
            elif kind == "OPM":
                objects[key] = read_opm(path, entries, ccsds_terms.NO_MASS not in text)
            elif kind == "OCM":
                objects[key] = read_ocm(path, entries, ccsds_terms.NO_MASS not in text)
            else:
                others.append(kind)
        accounts[key].append(account)
    if not objects:
        raise InputError(
            f"{path} is {foreign.MESSAGES[others[0]] if others else 'cut short; fetch it again'}"
        )
    if others:
        warn(
            f"{path} also holds {len(others)} message(s) of other kinds ({others[0]}), which are left out"
        )
    last_key = text[-300:].rpartition("\n")[2].partition("=")[0].strip().upper()
    if last_key.endswith(("Z_DOT", "MAN_DV_3")):
        rows.check_last_number(path, text, alike=2)  # the third of three like components
    elif "=" not in text[-300:].rpartition("\n")[2]:
        rows.check_last_number(path, text)
    return [
        reporting(oem_source(held) if isinstance(held, list) else held, accounts[key])
        for key, held in objects.items()
    ]


def _object_of(path: PathLike, segments: list[OemSegment]) -> str:
    if len(names := {segment.object for segment in segments} - {""}) > 1:
        raise InputError(f"{path} holds {len(names)} objects in one OEM; give each its own")
    return f"{min(names, default='')} {segments[0].metadata.get('OBJECT_ID')}"


def _stating_all(path: PathLike, sources: list[Source], stated: Stated) -> list[Source]:
    if stated != _NOTHING:
        frame = " frame," * bool(stated.frame)
        warn(f"{path} states its own centre,{frame} time scale and units, and those are used")
    return sources


def read_trajectory(
    path: PathLike,
    *,
    body: int | None = None,
    ephemeris: Ephemeris | None = None,
    center: str | None = None,
    frame: str | None = None,
    time_scale: str | None = None,
    units: str | None = None,
) -> Trajectory:
    """From any file of many states. `body` is a NAIF number in an SPK, or else an object's, from 1.

    The last four say what a table does not state itself, as the `--input-*` flags of `convert` do.
    `frame` also overrides the one that a text file states, with a warning.
    """
    stated = Stated(center, frame, time_scale, units)
    for name, value, known in (
        ("frame", frame, READABLE),
        ("units", units, UNITS),
        ("time_scale", time_scale, SYSTEMS),
    ):
        if value and value not in known:
            raise InputError(f"{name} cannot be {value!r}; use one of {', '.join(known)}")
    return _with_trajectory(path, body, stated, ephemeris or load_ephemeris())[0]


def _with_trajectory(
    path: PathLike, body: int | None, stated: Stated, ephemeris: Ephemeris
) -> tuple[Trajectory, Contents]:
    with deferred_warnings():
        contents = open_source(path, body, stated).resolve(ephemeris)
    if contents.trajectory is None:
        raise InputError(f"{path} holds one state, not a trajectory; propagate from it first")
    return contents.trajectory, contents


def read_state(
    path: PathLike,
    epoch: Epoch | str | None = None,
    *,
    body: int | None = None,
    ephemeris: Ephemeris | None = None,
) -> State:
    """An OPM's state, or that of any trajectory file at its start or at `epoch`."""
    with deferred_warnings():
        contents = open_source(path, body).resolve(ephemeris or load_ephemeris())
        if contents.burns and contents.trajectory is None:
            note_unused(path, [f"{maneuver_count(contents.burns)} maneuver(s)"])
        return state_of(contents, epoch)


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
    """A saved baseline with its own force model, or any trajectory file, to be flown in `model`.

    Without a `model`, that is the one which the file records, or else the default.
    """
    return open_baseline(path, body, model)[0]


def open_baseline(
    path: PathLike, body: int | None, model: EphemerisModel | None
) -> tuple[Baseline, Contents | None]:
    """As `load_baseline`, with all that the file holds unless it is a saved baseline."""
    if _is_native(path):
        return baseline_file.read_native_baseline(path), None
    model = model or model_recorded_in(path) or EphemerisModel()
    trajectory, contents = _with_trajectory(path, body, _NOTHING, model.ephemeris)
    return Baseline(trajectory, model, Path(path).name), contents


def model_recorded_in(path: PathLike) -> EphemerisModel | None:
    with open_text(path) as file:
        return recorded_model(path, file.read(_HEAD))


def _is_native(path: PathLike) -> bool:
    with open_text(path) as file:
        head = file.read(_HEAD)
    return head.lstrip().startswith("{") and not re.search(
        '"(signature|result|error|message)"', head
    )


def _native_source(baseline: Baseline) -> Source:
    path = baseline.trajectory
    span = str(path.start), str(path.stop)
    contents = Contents(path.state_at(path.start), path, model=baseline.model, records_model=True)
    return Source(
        Description("baseline", baseline.name, "MOON", "J2000", "TDB", *span, 1), lambda _: contents
    )
