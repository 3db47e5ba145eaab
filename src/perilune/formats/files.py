"""Reads states, trajectories and baselines. A file's format is recognised from its content."""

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
from perilune.formats.file_frames import READABLE_FRAMES
from perilune.formats.force_record import recorded_model
from perilune.formats.frame_override import with_frame
from perilune.formats.object_names import with_identity
from perilune.formats.ocm import read_ocm
from perilune.formats.oem_reader import OemSegment, oem_source, parse_oem
from perilune.formats.opm import read_opm
from perilune.formats.source import Contents, Description, Source, Stated
from perilune.formats.tabulated import UNITS
from perilune.formats.time_systems import SYSTEMS
from perilune.formats.unread import KeywordLog, logging_keywords, with_unread_report
from perilune.notices import deferred_warnings, note_unused, warn
from perilune.orbits.baseline import Baseline
from perilune.propagation.burn import maneuver_count
from perilune.propagation.trajectory import Trajectory
from perilune.storage import PathLike, decompressed_head, open_text, read_text

_HEAD_CHARACTERS = 20_000  # at the start of a text file, in which its format must show
_HEAD_BYTES = 512  # hold the signature of any binary format, including that of tar at byte 257
_TAIL_CHARACTERS = 300  # hold the last line of a CCSDS message, whose limit is 254
_MOST_OBJECTS_NAMED = 10  # keeps a message to one line
_SAME_EPOCH_S = 1e-6  # files give their epochs to the microsecond
_NOTHING_STATED = Stated()


def open_sources(
    path: PathLike, body: int | None = None, stated: Stated = _NOTHING_STATED
) -> list[Source]:
    """Parse a file into one source for each of its objects, or only for the one that `body` picks."""
    head = decompressed_head(path, _HEAD_BYTES)
    if head.startswith((b"DAF/SPK", b"NAIF/DAF")):
        source = _with_recorded_model(spk.read_spk(path, body), model_recorded_in(path))
        return _warn_if_flags_ignored(path, [source], stated)
    if what := foreign.binary_format(head):
        raise InputError(f"{path} is {what}")
    if _is_saved_baseline(path):
        return _warn_if_flags_ignored(
            path, [_baseline_source(baseline_file.read_native_baseline(path))], stated
        )
    sources = list(map(with_identity, _text_sources(path, read_text(path), stated)))
    if len(sources) == 1:
        return [_with_recorded_model(sources[0], model_recorded_in(path))]
    if body is None:
        return sources
    if not 1 <= body <= len(sources):
        raise InputError(f"{path} has no object {body}; choose from {numbered_objects(sources)}")
    others = (f"object {n}" for n in range(1, len(sources) + 1) if n != body)
    note_unused(path, others, descriptive=True)
    return [sources[body - 1]]


def open_source(
    path: PathLike, body: int | None = None, stated: Stated = _NOTHING_STATED
) -> Source:
    """Parse a file, and return the object that `body` picks, or else the first."""
    return first_of(path, open_sources(path, body, stated))


def first_of(path: PathLike, sources: list[Source]) -> Source:
    """The first of a file's objects, with a warning if there are others."""
    if len(sources) > 1:
        warn(
            f"{path} holds {len(sources)} objects, and the first is used; "
            f"--body chooses from {numbered_objects(sources)}"
        )
    return sources[0]


def numbered_objects(sources: list[Source]) -> str:
    """The objects with their numbers for `--body`, such as "1 (ORION), 2 (ICPS)"."""
    names = [f"{n} ({source.description.object})" for n, source in enumerate(sources, start=1)]
    return ", ".join(names[:_MOST_OBJECTS_NAMED]) + ", ..." * (len(names) > _MOST_OBJECTS_NAMED)


def _with_recorded_model(source: Source, recorded: EphemerisModel | None) -> Source:
    """The source with the force model that Perilune recorded in its file, if it did."""
    if recorded is None:
        return source

    def resolve(ephemeris: Ephemeris) -> Contents:
        contents = source.resolve(ephemeris)
        # An OPM's own area and mass prevail, since a user may have edited them.
        cr_area_mass = (contents.model or recorded).cr_area_mass_m2_kg
        model = replace(recorded, cr_area_mass_m2_kg=cr_area_mass)
        trajectory = contents.trajectory and replace(contents.trajectory, _model=model)
        return replace(contents, trajectory=trajectory, model=model, records_model=True)

    return Source(source.description, resolve)


def _text_sources(path: PathLike, text: str, stated: Stated) -> list[Source]:
    head = text[:_HEAD_CHARACTERS]
    if ccsds.message_kind(head):
        return _warn_if_flags_ignored(
            path, _ccsds_sources(path, text, stated.frame), replace(stated, frame=None)
        )
    if re.search(r"(?im)^\s*stk\.v\.", head):
        with logging_keywords(path, "STK") as keyword_log:
            return [with_unread_report(stk.read_stk(path, text, stated), [keyword_log])]
    if head.lstrip().startswith("{"):
        return horizons.read_horizons(path, horizons.from_json(path, text), stated)
    if what := foreign.text_format(head):
        raise InputError(f"{path} is {what}")
    header, is_horizons = find_header(head), horizons.is_horizons(head)
    # A table of named columns may mention Horizons in a comment, and Horizons' own CSV names its columns.
    if header and not (is_horizons and (not header.times or "$$SOE" in text.upper())):
        return read_columns(path, text, header, stated)
    if is_horizons:
        return horizons.read_horizons(path, text, stated)
    raise InputError(
        f"{path} is {'not in a known format' if text.strip() else 'empty'}; name a baseline.json, an OEM, "
        "OPM, OCM, SPK, STK or Horizons file, or a table with the columns epoch, x, y, z, vx, vy and vz"
    )


def _ccsds_sources(path: PathLike, text: str, frame: str | None) -> list[Source]:
    """The objects in a file of one or more CCSDS messages. The OEMs of one object are joined."""
    objects: dict[str | int, Source | list[OemSegment]] = {}
    others: list[str] = []  # the kinds of the messages that hold no states
    keyword_logs = defaultdict[str | int, list[KeywordLog]](list)
    for number, (kind, stream) in enumerate(ccsds.messages(path, text)):
        key: str | int = number
        entries = with_frame(path, stream, frame) if frame else stream
        with logging_keywords(path, kind) as keyword_log:
            if kind == "OEM":
                segments = parse_oem(path, entries)
                key = _object_key(path, segments)
                held = objects.get(key)
                objects[key] = (held if isinstance(held, list) else []) + segments
            elif kind == "OPM":
                objects[key] = read_opm(
                    path, entries, ccsds_terms.PLACEHOLDER_MASS_COMMENT not in text
                )
            elif kind == "OCM":
                objects[key] = read_ocm(
                    path, entries, ccsds_terms.PLACEHOLDER_MASS_COMMENT not in text
                )
            else:
                others.append(kind)
        keyword_logs[key].append(keyword_log)
    if not objects:
        raise InputError(
            f"{path} is {foreign.MESSAGES[others[0]] if others else 'cut short; fetch it again'}"
        )
    if others:
        warn(
            f"{path} also holds {len(others)} message(s) of other kinds ({others[0]}), which are left out"
        )
    last_line = text[-_TAIL_CHARACTERS:].rpartition("\n")[2]
    last_key = last_line.partition("=")[0].strip().upper()
    if last_key.endswith(("Z_DOT", "MAN_DV_3")):
        rows.check_last_number(path, text, alike=2)  # compares a vector's z with its x and y
    elif "=" not in last_line:
        rows.check_last_number(path, text)
    return [
        with_unread_report(oem_source(held) if isinstance(held, list) else held, keyword_logs[key])
        for key, held in objects.items()
    ]


def _object_key(path: PathLike, segments: list[OemSegment]) -> str:
    """The name and the ID of an OEM's object, which all of its segments must share."""
    if len(names := {segment.object for segment in segments} - {""}) > 1:
        raise InputError(f"{path} holds {len(names)} objects in one OEM; give each its own OEM")
    return f"{min(names, default='')} {segments[0].metadata.get('OBJECT_ID')}"


def _warn_if_flags_ignored(path: PathLike, sources: list[Source], stated: Stated) -> list[Source]:
    """Pass on the sources of a format that states all of its conventions itself."""
    if stated != _NOTHING_STATED:
        frame = " frame," * bool(stated.frame)
        warn(
            f"{path} states its own centre,{frame} time scale and units, so the values that "
            "you gave for those are ignored"
        )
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
    """Read a trajectory from a file, whose format is recognised from its content.

    Parameters
    ----------
    path
        An OEM, OCM, SPK, STK ephemeris, Horizons vector table, table of named columns or saved
        baseline. It may be compressed.
    body
        The object to read if the file holds several: its NAIF ID in an SPK, or otherwise its number in
        the file, from 1. Without it, a text file's first object is read, with a warning.
    ephemeris
        The planetary ephemeris and lunar orientation with which centres and frames are converted.
        The default is that of `load_ephemeris`.
    center
        The origin of a table that does not state one: "moon", "earth", "barycenter", "sun" or "ssb".
    frame
        The reference frame of a table that does not state one, such as "j2000" or "ecliptic". It also
        overrides the frame that a text file states, with a warning.
    time_scale
        The time scale of a table that does not state one, such as "UTC" or "TDB".
    units
        The units of a table that does not state them: "km" (with km/s), "m" (with m/s), "au" (with
        au/day), or "km/day" (with km).

    Returns
    -------
    Trajectory
        The interpolated trajectory. A new segment starts at each impulse and position jump.

    Raises
    ------
    InputError
        If the file is missing, damaged or unsupported, has a gap, or holds only one state; or if
        neither the file nor an argument gives the centre, frame, time scale and units.
    """
    stated = Stated(center=center, frame=frame, time_scale=time_scale, units=units)
    for name, value, known in (
        ("frame", frame, READABLE_FRAMES),
        ("units", units, UNITS),
        ("time_scale", time_scale, SYSTEMS),
    ):
        if value and value not in known:
            raise InputError(f"{name} cannot be {value!r}; use one of {', '.join(known)}")
    return _open_trajectory(path, body, stated, ephemeris or load_ephemeris())[0]


def _open_trajectory(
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
    """Read one state from an OPM, or from any file that `read_trajectory` reads.

    Parameters
    ----------
    path
        The file. It must state its own centre, frame, time scale and units.
    epoch
        The epoch at which a trajectory is interpolated. By default, the file's first state is returned.
    body
        The object to read if the file holds several: its NAIF ID in an SPK, or otherwise its number in
        the file, from 1.
    ephemeris
        The planetary ephemeris and lunar orientation with which centres and frames are converted.
        The default is that of `load_ephemeris`.

    Returns
    -------
    State
        The state about the file's centre, in km and km/s. Its `frame` may differ from the file's.
        A state does not carry an OPM's maneuvers, and a warning says so if there are any.

    Raises
    ------
    InputError
        If the file is missing, damaged or unsupported, or does not cover `epoch`.
    """
    with deferred_warnings():
        contents = open_source(path, body).resolve(ephemeris or load_ephemeris())
        if contents.burns and contents.trajectory is None:
            note_unused(path, [f"{maneuver_count(contents.burns)} maneuver(s)"])
        return state_of(contents, epoch)


def state_of(contents: Contents, epoch: Epoch | str | None) -> State:
    """The file's state at an epoch, or its first state if the epoch is None."""
    if epoch is None or abs(Epoch.parse(epoch).seconds_since(contents.state.epoch)) < _SAME_EPOCH_S:
        return contents.state
    if contents.trajectory is None:
        raise InputError(
            f"the file has a state at {contents.state.epoch} only; leave the epoch out"
        )
    return contents.trajectory.state_at(epoch, contents.state.center)


def load_baseline(
    path: PathLike, *, body: int | None = None, model: EphemerisModel | None = None
) -> Baseline:
    """Load a saved baseline, or take any trajectory file as a baseline.

    Parameters
    ----------
    path
        A file of `save_baseline`, or any file that `read_trajectory` reads.
    body
        The object to read if the file holds several: its NAIF ID in an SPK, or otherwise its number in
        the file, from 1.
    model
        The force model in which to propagate spacecraft near a trajectory file's baseline. The default
        is the model that Perilune recorded in the file, or else `EphemerisModel()`. A saved baseline
        always keeps its own model.

    Returns
    -------
    Baseline
        The reference trajectory and its force model.

    Raises
    ------
    InputError
        If the file is missing, damaged or unsupported, or holds only one state; or if the arcs of a
        saved baseline no longer join, because a data file has changed.
    """
    return open_baseline(path, body, model)[0]


def open_baseline(
    path: PathLike, body: int | None, model: EphemerisModel | None
) -> tuple[Baseline, Contents | None]:
    """The result of `load_baseline`, and the file's contents, which are None for a saved baseline."""
    if _is_saved_baseline(path):
        return baseline_file.read_native_baseline(path), None
    model = model or model_recorded_in(path) or EphemerisModel()
    trajectory, contents = _open_trajectory(path, body, _NOTHING_STATED, model.ephemeris)
    return Baseline(trajectory, model, Path(path).name), contents


def model_recorded_in(path: PathLike) -> EphemerisModel | None:
    """The force model that Perilune recorded in the comments of a file that it wrote, if any."""
    with open_text(path) as file:
        return recorded_model(path, file.read(_HEAD_CHARACTERS))


def _is_saved_baseline(path: PathLike) -> bool:
    """Whether the file is JSON, and lacks the keys of a response from the Horizons API."""
    with open_text(path) as file:
        head = file.read(_HEAD_CHARACTERS)
    return head.lstrip().startswith("{") and not re.search(
        '"(signature|result|error|message)"', head
    )


def _baseline_source(baseline: Baseline) -> Source:
    path = baseline.trajectory
    description = Description(
        format="baseline",
        object=baseline.name,
        center="MOON",
        frame="J2000",
        time_system="TDB",
        start_epoch=str(path.start),
        stop_epoch=str(path.stop),
        segments=1,
    )
    contents = Contents(path.state_at(path.start), path, model=baseline.model, records_model=True)
    return Source(description, lambda _: contents)
