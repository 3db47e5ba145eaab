"""Reads a CCSDS Orbit Comprehensive Message (OCM): its trajectories, covariances, maneuvers and mass."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from perilune.arrays import Floats
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.frames import Center
from perilune.errors import InputError
from perilune.formats import ccsds, ccsds_terms, rows
from perilune.formats.ccsds import Block, Entry
from perilune.formats.covariance_frames import in_j2000
from perilune.formats.ocm_burns import with_burns
from perilune.formats.ocm_maneuvers import maneuver_lines
from perilune.formats.ocm_sections import Section, is_date, tag_times
from perilune.formats.source import Contents, Covariance, Description, Source, UnsupportedError
from perilune.formats.tabulated import Table, contents_of
from perilune.notices import warn
from perilune.storage import PathLike

_DEFAULT_BASIS = "EARTH", "ICRF3"  # The standard's default centre and frame.
_STATE_SIZES = {"CARTPV": 6, "CARTPVA": 9}  # The supported element sets, and the numbers in each.
_SAME_EPOCH_S = 1e-3  # Epochs this close may be one instant that was rounded in two ways.

_Sections = dict[str, list[Section]]  # by the name of their markers, such as "TRAJ"


def read_ocm(path: PathLike, stream: Iterator[Entry], mass_is_real: bool) -> Source:
    """Parse an OCM's entries. Unless `mass_is_real`, a mass of 1 kg is Perilune's own placeholder."""
    sections: _Sections = defaultdict(list)
    for entry in stream:
        if entry.key.endswith("_START"):
            section = Section(Block(path, entry.line))
            sections[entry.key.removesuffix("_START")].append(section)
            for inner in ccsds.until_stop(path, entry, stream):
                if inner.key:
                    section.keys.add(inner)
                else:
                    section.data.append(inner)
        elif not entry.key:
            raise InputError(
                f"{path}, line {entry.line}: this line is in no block, such as TRAJ_START to "
                "TRAJ_STOP; move it into one, or remove it"
            )
        else:
            ccsds.skip(entry)
    for name in sorted(sections.keys() - {"TRAJ", "COV", "MAN"}):
        for entry in (section.data[0] for section in sections[name] if section.data):
            ccsds.skip(entry)
    if not sections["META"] or not sections["TRAJ"]:
        raise InputError(f"{path} is an OCM with no trajectory; give one with a TRAJ_START block")
    if empty := [section for section in sections["TRAJ"] if not next(section.rows(), None)]:
        raise InputError(f"{path}, line {empty[0].keys.line}: no states follow; {rows.CUT_SHORT}")
    description = _description(sections["META"][0].keys, sections["TRAJ"])
    return Source(description, partial(_resolve, sections, mass_is_real))


def _description(meta: Block, trajectories: list[Section]) -> Description:
    first, last = trajectories[0], trajectories[-1]
    system = meta.name("TIME_SYSTEM", "UTC")
    _, first_rows = next(first.rows())
    last_line = last.data[-1].value.strip().rpartition("\n")[2]
    start, stop = (
        f"{tag} {system}" if is_date(tag) else f"{tag} s from {meta.text('EPOCH_TZERO')} {system}"
        for tag in (first_rows[0][0], last_line.split()[0])
    )
    center, frame = map(first.keys.name, ("CENTER_NAME", "TRAJ_REF_FRAME"), _DEFAULT_BASIS)
    return Description(
        format="OCM",
        object=meta.get("OBJECT_NAME"),
        center=center,
        frame=frame,
        time_system=system,
        start_epoch=start,
        stop_epoch=stop,
        segments=len(trajectories),
    )


def _state_size(keys: Block, prefix: str) -> int:
    """The number of components in a state of a "TRAJ" or "COV" block, whose type and units are checked."""
    kind, units = keys.name(f"{prefix}_TYPE", "CARTPV"), keys.get(f"{prefix}_UNITS")
    if kind not in _STATE_SIZES:
        place = keys.place(f"{prefix}_TYPE")
        raise UnsupportedError(f"{place}: the element set {kind} is not supported; give CARTPV")
    stated = [unit.strip("[] \t").lower() for unit in units.split(",")]
    if units and stated[:6] != list(ccsds.STATE_UNITS):
        place = keys.place(f"{prefix}_UNITS")
        raise InputError(f"{place}: the units are {units}; CCSDS requires km and km/s")
    return _STATE_SIZES[kind]


def _table(meta: Block, section: Section) -> Table:
    """The states of a trajectory block."""
    keys = section.keys
    path = meta.path
    scale = ccsds_terms.time_scale(meta, "UTC")
    center, frame = ccsds_terms.basis(keys, "TRAJ_REF_FRAME", _DEFAULT_BASIS, scale)
    count = _state_size(keys, "TRAJ")
    parts = []
    for entry in section.data:
        for lines, words, states in rows.state_rows(path, entry.value, entry.line, count):
            parts.append((lines, tag_times(meta, lines, words), states))
    lines, times, states = map(np.concatenate, zip(*parts, strict=True))
    start, stop = (
        tag_times(meta, np.array([keys.entries[key].line]), [keys.text(key)])[0]
        if key in keys
        else end
        for key, end in (("USEABLE_START_TIME", -np.inf), ("USEABLE_STOP_TIME", np.inf))
    )
    window, hermite = ccsds_terms.named_method(keys)
    return Table(
        path=path,
        lines=lines,
        times=times,
        states=states,
        center=center,
        frame=frame,
        window=window,
        hermite=hermite,
        span=(start, stop),
        names_method="INTERPOLATION" in keys,
    )


def _resolve(sections: _Sections, mass_is_real: bool, ephemeris: Ephemeris) -> Contents:
    meta = sections["META"][0].keys
    tables = []
    refused: list[UnsupportedError] = []
    for section in sections["TRAJ"]:
        try:
            tables.append(_table(meta, section))
        except UnsupportedError as error:
            refused.append(error)
    if not tables:
        raise refused[0]
    for reason in refused:
        warn(f"One of the OCM's trajectory blocks is left out: {reason}")
    contents = contents_of(tables, ephemeris)
    physical = sections["PHYS"][0].keys if sections["PHYS"] else Block(meta.path, 1)

    def covariances() -> list[Covariance]:
        found = []
        for section in sections["COV"]:
            name = section.keys.name("COV_REF_FRAME", "TNW_INERTIAL")
            center = contents.state.center
            scale = ccsds_terms.time_scale(meta, "UTC")
            frame = (
                ccsds_terms.frame_at_epoch(section.keys, "COV_REF_FRAME", name, center, scale)
                or name
            )
            place = section.keys.place("COV_REF_FRAME")
            for time, matrix in _matrices(meta, section):
                found.append(in_j2000(matrix, frame, time, contents, ephemeris, place))
        return found

    stated = replace(
        contents,
        covariances=covariances,
        model=ccsds_terms.radiation_model(physical, "WET_MASS", "SRP_CONST_AREA"),
        mass_kg=(physical.number("WET_MASS", "kg") if "WET_MASS" in physical else None) or None,
        object_id=meta.get("INTERNATIONAL_DESIGNATOR") or None,
    )
    # A placeholder mass is dropped only at the end, since it still gives the burns' mass ratios.
    is_placeholder = stated.mass_kg == 1.0 and not mass_is_real
    has_mass = stated.mass_kg is not None
    if lines := maneuver_lines(meta, sections["MAN"], has_mass, stated.state.center, ephemeris):
        stated = with_burns(stated, lines, _mass_tdb_s(meta, stated), partial(_center_at, tables))
    return replace(stated, mass_kg=None) if is_placeholder else stated


def _mass_tdb_s(meta: Block, contents: Contents) -> float:
    """The epoch of WET_MASS, which is EPOCH_TZERO, or else the epoch of the first state."""
    if "EPOCH_TZERO" not in meta:
        return contents.state.epoch.tdb_s
    return ccsds_terms.epoch_tdb_s(meta, "EPOCH_TZERO", ccsds_terms.time_scale(meta, "UTC"))


def _center_at(tables: list[Table], tdb_s: float) -> Center:
    """The centre of the trajectory block that leads up to a time."""
    table = next(
        (each for each in reversed(tables) if each.times[0] < tdb_s - _SAME_EPOCH_S), tables[0]
    )
    return cast(Center, "sun" if table.center == "ssb" else table.center)


def _matrices(meta: Block, section: Section) -> Iterator[tuple[float, Floats]]:
    """The epoch in TDB seconds and the (6, 6) matrix of each line of a covariance block."""
    size, order = _state_size(section.keys, "COV"), section.keys.name("COV_ORDERING", "LTM")
    cells = {"LTM": np.tril_indices(size), "UTM": np.triu_indices(size)}
    cells["FULL"] = np.tril_indices(size, size)
    if order not in cells:
        place = section.keys.place("COV_ORDERING")
        raise UnsupportedError(
            f"{place}: the ordering {order} is not supported; give LTM, UTM or FULL"
        )
    for lines, words in section.rows():
        rows.check_widths(meta.path, lines, words, len(cells[order][0]))
        values = rows.numbers(meta.path, lines, [row[1:] for row in words])
        for time, row in zip(
            tag_times(meta, lines, [row[0] for row in words]), values, strict=True
        ):
            matrix = np.zeros((size, size))
            matrix[cells[order]] = matrix.T[cells[order]] = row
            yield time, matrix[:6, :6]
