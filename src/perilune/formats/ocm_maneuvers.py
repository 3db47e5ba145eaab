"""Reads the data lines of an OCM's maneuver blocks, and drops duplicate descriptions of a maneuver.

A message may describe one maneuver several times, for example as planned and as reconstructed. The rules
are those of CCSDS 502.0-B-3, section 6.2.8. A warning names each maneuver that is left out.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import STANDARD_GRAVITY_M_S2
from perilune.environment.ephemeris import Ephemeris
from perilune.errors import InputError
from perilune.formats import ccsds_terms, rows
from perilune.formats.ccsds import Block
from perilune.formats.maneuver_terms import Axes, ManeuverFrame, MassLoss, in_burn_axes
from perilune.formats.ocm_sections import Section, tag_times
from perilune.formats.source import UnsupportedError
from perilune.notices import note_unused, warn

# The supported numeric columns of MAN_COMPOSITION, and the unit that the standard prescribes for each.
UNITS = {
    "MAN_DURA": "s",
    "DELTA_MASS": "kg",
    **{f"ACC_{axis}": "km/s**2" for axis in "XYZ"},
    **{f"DV_{axis}": "km/s" for axis in "XYZ"},
    **{f"THR_{axis}": "N" for axis in "XYZ"},
    "THR_EFFIC": "n/a",
    "THR_ISP": "s",
}

_TIME_COLUMNS = ("TIME_ABSOLUTE", "TIME_RELATIVE")
_INTERPOLATION_COLUMNS = ("ACC_INTERP", "THR_INTERP")
_TO_SI = {"ACC": 1e3, "DV": 1e3, "THR": 1.0}
# The values of MAN_BASIS, with the most trusted first. A block that states none ranks last.
_BASES = ("DETERMINED", "TELEMETRY", "PLANNED", "ANTICIPATED", "SIMULATED")
# Lines of different bases describe one maneuver if their midpoints are this close. It allows for a
# reconstruction that moves a maneuver from its plan, but a larger value would merge distinct maneuvers.
_SAME_MANEUVER_S = 60.0
_SAME_NAMED_MANEUVER_S = 3600.0  # The limit is wider for lines that have the same MAN_ID.
_ABUTTING_S = EphemerisModel.instant  # A shorter gap or overlap between two lines counts as none.


@dataclass(frozen=True, eq=False)
class ManeuverLine:
    """One data line of a maneuver block, in SI units.

    The Δv, the acceleration and the thrust are alternative descriptions of the same maneuver, each (3,) or
    None. Their components are along `axes` if those are inertial VNB or RTN, and otherwise in `frame`.
    """

    keys: Block  # the keywords of the line's block
    line: int
    start_tdb_s: float
    duration_s: float
    propellant_kg: float
    axes: Axes
    frame: ManeuverFrame
    dv_m_s: Floats | None
    acceleration_m_s2: Floats | None
    thrust_n: Floats | None  # already multiplied by THR_EFFIC

    @property
    def place(self) -> str:
        return f"{self.keys.path}, line {self.line}"

    @property
    def stop_tdb_s(self) -> float:
        return self.start_tdb_s + self.duration_s

    @property
    def middle_tdb_s(self) -> float:
        return self.start_tdb_s + self.duration_s / 2.0

    @property
    def loss(self) -> MassLoss:
        return MassLoss(self.start_tdb_s, self.duration_s, self.propellant_kg)


def maneuver_lines(
    meta: Block, sections: Sequence[Section], has_mass: bool, center: str, ephemeris: Ephemeris
) -> list[ManeuverLine]:
    """The lines of all supported maneuver blocks, without duplicates, in order of time."""
    found: list[ManeuverLine] = []
    for section in sections:
        try:
            _check_modelled(section.keys)
            frame = _maneuver_frame(meta, section.keys, center, ephemeris)
            found += _block_lines(meta, section, frame, has_mass)
        except UnsupportedError as reason:
            section.keys.mark_read(*section.keys.entries)
            named = f" {section.keys.get('MAN_ID')}".rstrip()
            warn(f"{section.keys.place('')}: the maneuver{named} is left out, since {reason}")
    return sorted(_without_alternatives(found), key=lambda line: line.start_tdb_s)


def _check_modelled(keys: Block) -> None:
    """Refuse a deployment, a duty cycle, or a basis such as CANDIDATE that is not an actual maneuver."""
    basis = keys.get("MAN_BASIS").upper()
    if "DEPLOY_" in keys.name("MAN_COMPOSITION"):
        raise UnsupportedError(
            "deployments are not modelled; give the host's recoil in DV_X, DV_Y and DV_Z"
        )
    if basis and not basis.startswith(_BASES):
        raise UnsupportedError(
            f"its MAN_BASIS is {basis}; change that to PLANNED to have it applied"
        )
    if keys.name("DC_TYPE", "CONTINUOUS") != "CONTINUOUS":
        raise UnsupportedError(
            "duty cycles are not modelled; give each pulse a line, with DC_TYPE = CONTINUOUS"
        )


def _maneuver_frame(meta: Block, keys: Block, center: str, ephemeris: Ephemeris) -> ManeuverFrame:
    name, scale = _frame_name(keys), ccsds_terms.time_scale(meta, "UTC")
    try:
        dated = ccsds_terms.frame_at_epoch(keys, "MAN_REF_FRAME", name, center, scale)
    except InputError:
        raise UnsupportedError(f"the frame {name} needs a date in MAN_FRAME_EPOCH") from None
    keys.mark_read("MAN_FRAME_EPOCH")  # It has no effect on a frame that is not frozen at an epoch.
    return (
        ManeuverFrame(dated, ephemeris) if dated else ManeuverFrame.named(name, center, ephemeris)
    )


def _frame_name(keys: Block) -> str:
    return keys.name("MAN_REF_FRAME", "TNW_INERTIAL")


def _columns(section: Section) -> tuple[Ints, dict[str, list[str]]]:
    """The line numbers of a block's data, and its columns of text by their names in MAN_COMPOSITION."""
    keys = section.keys
    names = [name.strip() for name in keys.name("MAN_COMPOSITION").split(",")]
    if names[0] not in _TIME_COLUMNS:
        raise UnsupportedError("its MAN_COMPOSITION has no time; begin it with TIME_ABSOLUTE")
    _check_units(keys, [name for name in names if name not in _TIME_COLUMNS])
    table = [pair for lines, words in section.rows() for pair in zip(lines, words, strict=True)]
    if not table:
        raise UnsupportedError("its block has no lines of data")
    for line, words in table:
        if len(words) != len(names):
            raise UnsupportedError(
                f"line {line} has {len(words)} values and MAN_COMPOSITION names {len(names)}; "
                "make them agree"
            )
    columns = {name: [words[at] for _, words in table] for at, name in enumerate(names)}
    unknown = [
        name for name in names if name not in (*UNITS, *_TIME_COLUMNS, *_INTERPOLATION_COLUMNS)
    ]
    note_unused(keys.path, (f"the column {name}" for name in unknown))
    return np.array([line for line, _ in table]), columns


def _check_units(keys: Block, names: list[str]) -> None:
    """Refuse a MAN_UNITS that differs from the standard's units, since the numbers are then ambiguous."""
    if "MAN_UNITS" not in keys:
        return
    units = [unit.strip("[] \t") for unit in keys.text("MAN_UNITS").split(",")]
    if len(units) < len(names):
        raise UnsupportedError("MAN_UNITS lacks a unit for some columns; complete it or remove it")
    for name, unit in zip(names, units[len(units) - len(names) :], strict=True):
        spelled = unit.lower().replace("^", "**").replace("²", "**2")
        if UNITS.get(name, "n/a").lower() not in ("n/a", spelled):
            raise UnsupportedError(
                f"{name} is in {unit} and CCSDS requires {UNITS[name]}; convert it"
            )


def _block_lines(
    meta: Block, section: Section, frame: ManeuverFrame, has_mass: bool
) -> list[ManeuverLine]:
    """The lines of one block, without those that neither accelerate nor use propellant."""
    keys = section.keys
    lines, words = _columns(section)
    starts = tag_times(meta, lines, next(iter(words.values())))
    values = {
        name: rows.numbers(keys.path, lines, [[word] for word in words[name]])[:, 0]
        for name in words.keys() & UNITS
    }
    vectors = _vectors(values)
    durations = _durations(keys, lines, starts, values, vectors)
    spent = _propellant_kg(keys, values, vectors, durations, has_mass)
    if "THR" in vectors:
        vectors["THR"] *= np.reshape(values.get("THR_EFFIC", 1.0), (-1, 1))
    if not has_mass and vectors.keys() == {"THR"}:
        raise UnsupportedError("a thrust needs the mass; add WET_MASS to a PHYS_START block")
    _note_interpolation(keys, words, vectors, starts, durations)

    found = []
    for row, line in enumerate(lines):
        in_axes = {
            kind: in_burn_axes(_frame_name(keys), each[row]) for kind, each in vectors.items()
        }
        given = {kind: np.array(pair[1]) for kind, pair in in_axes.items() if any(pair[1])}
        if given and "DV" not in given and durations[row] < EphemerisModel.instant:
            raise UnsupportedError(f"the thrust of line {line} has no duration; give its MAN_DURA")
        if given or spent[row]:
            axes = next(pair[0] for pair in in_axes.values())
            found.append(
                ManeuverLine(
                    keys=keys,
                    line=int(line),
                    start_tdb_s=float(starts[row]),
                    duration_s=float(durations[row]),
                    propellant_kg=float(spent[row]),
                    axes=axes,
                    frame=frame,
                    dv_m_s=given.get("DV"),
                    acceleration_m_s2=given.get("ACC"),
                    thrust_n=given.get("THR"),
                )
            )
    return found


def _vectors(values: dict[str, Floats]) -> dict[str, Floats]:
    """Those of "ACC", "DV" and "THR" that a block gives, each (lines, 3) in SI units.

    A missing component is zero.
    """
    vectors = {}
    for kind, factor in _TO_SI.items():
        names = [f"{kind}_{axis}" for axis in "XYZ"]
        if values.keys() & names:
            components = np.broadcast_arrays(*(values.get(name, 0.0) for name in names))
            vectors[kind] = factor * np.stack(components, axis=-1)
    if not vectors:
        raise UnsupportedError("it has no DV_, ACC_ or THR_ components; add one of those vectors")
    return vectors


def _durations(
    keys: Block, lines: Ints, starts: Floats, values: dict[str, Floats], vectors: dict[str, Floats]
) -> Floats:
    """Each line's duration. Without MAN_DURA, a Δv is an impulse, and thrust lasts until the next line."""
    if "MAN_DURA" in values:
        durations = values["MAN_DURA"]
    else:
        durations = np.diff(starts, append=starts[-1]) * ("DV" not in vectors)
    if durations.min() < 0.0:
        line = lines[np.argmin(durations)]
        raise InputError(f"{keys.path}, line {line}: the duration is negative; correct it")
    return durations


def _propellant_kg(
    keys: Block,
    values: dict[str, Floats],
    vectors: dict[str, Floats],
    durations: Floats,
    has_mass: bool,
) -> Floats:
    """The mass that each line uses: DELTA_MASS, or else F Δt / (Isp g₀) with the nominal thrust F."""
    spent = np.zeros(len(durations))
    if not has_mass:
        note_unused(
            keys.path, (f"the column {n}" for n in ("DELTA_MASS", "THR_ISP") if n in values)
        )
    elif "DELTA_MASS" in values:
        spent = np.abs(values["DELTA_MASS"])
        if values["DELTA_MASS"].max() > 0.0:
            warn(f"{keys.place('')}: a positive DELTA_MASS is taken as a loss of mass")
    elif "THR" in vectors and "THR_ISP" in values:
        impulses = np.linalg.norm(vectors["THR"], axis=-1) * durations
        exhaust_m_s = values["THR_ISP"] * STANDARD_GRAVITY_M_S2
        np.divide(impulses, exhaust_m_s, out=spent, where=exhaust_m_s > 0.0)
    elif "THR_ISP" in values:
        note_unused(keys.path, ["the column THR_ISP"])
    return spent


def _note_interpolation(
    keys: Block,
    words: dict[str, list[str]],
    vectors: dict[str, Floats],
    starts: Floats,
    durations: Floats,
) -> None:
    """Warn if a block asks for interpolation between lines, which is not modelled.

    It matters only where the next line follows at once, with a different vector.
    """
    follows = np.abs(np.diff(starts) - durations[:-1]) < _ABUTTING_S
    for kind, stated in vectors.items():
        if switches := words.get(f"{kind}_INTERP"):
            changes = np.diff(stated, axis=0).any(axis=1) & stated[1:].any(axis=1)
            if np.any(follows & changes & (np.char.upper(switches)[:-1] == "ON")):
                warn(
                    f"{keys.place('')}: {kind}_INTERP = ON is not modelled, so each line's vector is "
                    "held constant until the next line; give lines at shorter intervals to reduce "
                    "the error"
                )


def _without_alternatives(lines: list[ManeuverLine]) -> list[ManeuverLine]:
    """Keep one description of each maneuver: that with the most trusted basis, and then the file's first."""
    lines = sorted(lines, key=lambda line: _rank(line.keys))
    starts = np.array([line.start_tdb_s for line in lines]) - _SAME_NAMED_MANEUVER_S
    stops = np.array([line.stop_tdb_s for line in lines]) + _SAME_NAMED_MANEUVER_S
    blocks = np.array([id(line.keys) for line in lines])
    kept = np.zeros(len(lines), dtype=bool)
    left_out = defaultdict[tuple[int, str], list[ManeuverLine]](list)
    for number, line in enumerate(lines):
        near = kept & (starts < line.stop_tdb_s) & (stops > line.start_tdb_s)
        others = (lines[at] for at in np.flatnonzero(near & (blocks != blocks[number])))
        if reason := next(filter(None, (_conflict(line, other) for other in others)), None):
            left_out[line.keys.line, reason].append(line)
        else:
            kept[number] = True
    for (_, reason), (first, *more) in left_out.items():
        subject = f"this maneuver and {len(more)} more are" if more else "this maneuver is"
        warn(f"{first.place}: {subject} left out, since {reason}")
    return [line for line, is_kept in zip(lines, kept, strict=True) if is_kept]


def _rank(keys: Block) -> int:
    basis = keys.get("MAN_BASIS").upper().replace("DETERMINED_TLM", "TELEMETRY")
    return next((rank for rank, name in enumerate(_BASES) if basis.startswith(name)), len(_BASES))


def _conflict(line: ManeuverLine, other: ManeuverLine) -> str | None:
    """Why a line cannot be applied as well as a line of another block, or None if it can.

    Lines with different bases conflict if they overlap or are close in time. Simultaneous lines with the
    same basis add up only if they are for different thrusters, and in compatible axes.
    """

    def same(*keys: str) -> bool:
        return all(line.keys.get(key).upper() == other.keys.get(key).upper() for key in keys)

    block = f"the block at line {other.keys.line}"
    overlap_s = min(line.stop_tdb_s, other.stop_tdb_s) - max(line.start_tdb_s, other.start_tdb_s)
    apart_s = abs(line.middle_tdb_s - other.middle_tdb_s)
    overlaps = overlap_s > _ABUTTING_S
    if not same("MAN_BASIS", "MAN_BASIS_ID"):
        abuts = abs(overlap_s) <= _ABUTTING_S and min(line.duration_s, other.duration_s) > 0.0
        limit_s = _SAME_NAMED_MANEUVER_S if same("MAN_ID") else _SAME_MANEUVER_S
        if overlaps or (apart_s < limit_s and not abuts):
            basis = other.keys.get("MAN_BASIS", "not stated")
            return f"{block} also describes it, and is preferred (its MAN_BASIS is {basis})"
        return None
    devices = {each.keys.get("MAN_DEVICE_ID").upper() for each in (line, other)}
    repeats = len(devices) == 1 or "ALL" in devices
    if same("MAN_ID") and (overlaps or apart_s < _ABUTTING_S):
        repeats |= _frame_name(line.keys) != _frame_name(other.keys)
    elif not overlaps:
        return None
    if repeats:
        return f"{block} already describes it"
    if line.axes != other.axes:
        return f"{block} thrusts at the same time in other axes; give both in one frame"
    return None
