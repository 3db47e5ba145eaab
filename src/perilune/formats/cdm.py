"""Reads a CCSDS Conjunction Data Message (CDM), in KVN or XML."""

import re
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats, transpose
from perilune.environment import frames
from perilune.environment.epoch import Epoch
from perilune.errors import InputError
from perilune.formats import ccsds, ccsds_terms
from perilune.formats.ccsds import STATE_KEYS, STATE_UNITS, Block, Entry
from perilune.formats.unread import KeywordLog, logging_keywords
from perilune.notices import note_unused, warn
from perilune.storage import PathLike, read_text

_AREA_KEY = "CR_AREA_OVER_MASS"
_RTN_AXES = ("R", "T", "N", "RDOT", "TDOT", "NDOT")
_COVARIANCE_UNITS = ("m**2", "m**2/s", "m**2/s**2")
# The hard-body radius is read from a comment such as "HBR = 10 [m]", as in NASA's messages.
_HARD_BODY = re.compile(
    r"COMMENT>?\s*HBR\s*=\s*(\d+\.?\d*)\s*(?:\[m\]|<|$)", re.IGNORECASE | re.MULTILINE
)
_HEADER_CHARACTERS = 20_000  # This much of a file is enough to tell which kind of message it holds.
# The stated miss distance may differ from that of the states by the sum of these without a warning,
# since both are rounded.
_MISS_TOLERANCE_M = 5.0
_MISS_TOLERANCE_FRACTION = 0.02


@dataclass(frozen=True, eq=False)
class Conjunction:
    """The primary and the secondary, in that order, at their time of closest approach (TCA).

    States and covariances are in km and km/s.
    """

    epoch: Epoch  # TCA
    names: tuple[str, str]
    center: str  # the central body, as the message names it
    states: Floats  # (2, 6), in J2000 axes about that body
    rtn_covariances: Floats  # (2, 6, 6), in each object's radial, transverse and normal axes
    covariances: Floats  # (2, 6, 6), in J2000 axes
    hard_body_m: float | None  # the combined hard-body radius, if a comment gives it
    stated_probability: float | None  # the originator's probability of collision
    cr_area_mass_m2_kg: tuple[float, ...]  # 0 where it is not stated


def read_cdm(path: PathLike) -> list[Conjunction]:
    """The conjunction in a CDM file, or one for each CDM in a combined Navigation Data Message."""
    text = read_text(path)
    found = list[tuple[list[Entry], KeywordLog]]()
    is_ccsds = ccsds.message_kind(text[:_HEADER_CHARACTERS])
    for kind, stream in ccsds.messages(path, text) if is_ccsds else ():
        if kind == "CDM":
            with logging_keywords(path, kind) as keyword_log:
                found.append((list(stream), keyword_log))
        else:
            note_unused(path, [f"a message of the kind {kind}"])
    if not found:
        raise InputError(
            f"{path} is not a CCSDS CDM (Conjunction Data Message); if it is the other "
            "object's trajectory, give it to --debris instead"
        )
    if len(found) == 1:
        return [_conjunction(path, *found[0], text)]
    # Each message gets its own text, in which to look for the comment with its hard-body radius.
    texts = re.findall(
        r"(?is)(?:<(?:\w+:)?cdm[\s>].*?cdm>|CCSDS_CDM_VERS(?:(?!CCSDS_CDM_VERS).)*)", text
    )
    if len(texts) != len(found):
        texts = [""] * len(found)
    return [_conjunction(path, *message, part) for message, part in zip(found, texts, strict=True)]


def _conjunction(
    path: PathLike, entries: list[Entry], keyword_log: KeywordLog, text: str
) -> Conjunction:
    blocks = [Block(path, entries[0].line)]
    for entry in entries:
        if entry.key == "OBJECT":
            blocks.append(Block(path, entry.line))
        blocks[-1].add(entry)
    keyword_log.blocks += blocks
    if len(blocks) != 3:
        raise InputError(f"{path} describes {len(blocks) - 1} objects, not 2; it may be cut short")
    head, first, second = blocks
    for number, block in enumerate((first, second), start=1):
        if block.get("OBJECT").upper().replace(" ", "") != f"OBJECT{number}":
            warn(
                f"{block.place('OBJECT')}: this object is read as OBJECT{number}, from its order in the file"
            )
    if _center_and_frame(first) != _center_and_frame(second):
        raise InputError(
            f"{second.place('REF_FRAME')}: the two objects have different centres or frames; "
            "give both in the same ones"
        )
    tdb_s = ccsds_terms.epoch_tdb_s(head, "TCA", "UTC")
    states = np.array([_state(first, tdb_s), _state(second, tdb_s)])
    apart_m = float(np.linalg.norm(states[1, :3] - states[0, :3])) * 1e3
    tolerance_m = _MISS_TOLERANCE_M + _MISS_TOLERANCE_FRACTION * apart_m
    if "MISS_DISTANCE" in head and abs(head.number("MISS_DISTANCE") - apart_m) > tolerance_m:
        warn(
            f"{head.place('MISS_DISTANCE')}: the stated miss distance disagrees with the states, "
            f"which are {apart_m:.0f} m apart; the states are used"
        )
    radius = _HARD_BODY.search(text)
    stated = "COLLISION_PROBABILITY"
    in_rtn = np.array([_covariance(first), _covariance(second)])
    axes = np.array([np.kron(np.eye(2), frames.rtn_axes(state)) for state in states])
    conjunction = Conjunction(
        epoch=Epoch(tdb_s),
        names=(first.get("OBJECT_NAME", "OBJECT1"), second.get("OBJECT_NAME", "OBJECT2")),
        center=_center_and_frame(first)[0],
        states=states,
        rtn_covariances=in_rtn,
        covariances=transpose(axes) @ in_rtn @ axes,
        hard_body_m=float(radius[1]) if radius else None,
        stated_probability=head.number(stated) if stated in head else None,
        cr_area_mass_m2_kg=(_cr_area_mass(first), _cr_area_mass(second)),
    )
    keyword_log.report()
    return conjunction


def _center_and_frame(block: Block) -> tuple[str, bool]:
    """An object's central body, and whether its frame is Earth-fixed."""
    frame = block.name("REF_FRAME")
    if not (ccsds_terms.is_inertial(frame) or frame.startswith("ITRF")):
        raise InputError(
            f"{block.place('REF_FRAME')}: the frame {frame} is not supported; use EME2000, GCRF or ITRF"
        )
    center = block.name("ORBIT_CENTER") if "ORBIT_CENTER" in block else "EARTH"
    return center, frame.startswith("ITRF")


def _state(block: Block, tdb_s: float) -> Floats:
    state = np.array([block.number(*pair) for pair in zip(STATE_KEYS, STATE_UNITS, strict=True)])
    if _center_and_frame(block)[1]:
        state = frames.from_earth_axes(state, "itrf", tdb_s)
    if not np.cross(state[:3], state[3:]).any():
        raise InputError(
            f"{block.place('X')}: the position and velocity are parallel or zero, so the "
            "covariance's RTN axes are undefined; correct the state"
        )
    return state


def _cr_area_mass(block: Block) -> float:
    return max(block.number(_AREA_KEY, "m**2/kg"), 0.0) if _AREA_KEY in block else 0.0


def _covariance(block: Block) -> Floats:
    """An object's RTN covariance (6, 6), converted from m and m/s to km and km/s."""
    lower = [
        block.number(f"C{_RTN_AXES[i]}_{_RTN_AXES[j]}", _COVARIANCE_UNITS[i // 3 + j // 3])
        for i in range(6)
        for j in range(i + 1)
    ]
    return ccsds_terms.symmetric(lower) / 1e6
