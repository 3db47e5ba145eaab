"""Reads a CCSDS Conjunction Data Message."""

import re
from dataclasses import dataclass

import erfa
import numpy as np

from perilune.arrays import Floats
from perilune.environment import frames, timescales
from perilune.environment.epoch import Epoch
from perilune.errors import InputError
from perilune.formats import ccsds, ccsds_terms
from perilune.formats.ccsds import STATE_KEYS, STATE_UNITS, Block
from perilune.storage import PathLike, read_text

_AXES = ("R", "T", "N", "RDOT", "TDOT", "NDOT")
_UNITS = ("m**2", "m**2/s", "m**2/s**2")
_EARTH_SPIN = np.array([0.0, 0.0, 7.292115e-5])  # rad/s
_HARD_BODY = re.compile(
    r"COMMENT>?\s*HBR\s*=\s*(\d+\.?\d*)\s*(?:\[m\]|<|$)", re.IGNORECASE | re.MULTILINE
)


@dataclass(frozen=True, eq=False)
class Conjunction:
    """Two objects at their closest approach, in km and km/s along the J2000 axes."""

    epoch: Epoch
    names: tuple[str, str]
    center: str
    states: Floats  # (2, 6)
    covariances: Floats  # (2, 6, 6)
    hard_body_m: float | None  # from a comment, as NASA's messages give it
    stated_probability: float | None


def read_cdm(path: PathLike) -> Conjunction:
    text = read_text(path)
    if ccsds.message_kind(text) != "CDM":
        raise InputError(f"{path} is not a CCSDS CDM; give a trajectory to --debris instead")
    blocks = [Block(path, 1)]
    for entry in ccsds.entries(path, text):
        if not entry.key:
            raise InputError(
                f"{path}, line {entry.line}: expected KEYWORD = value; repair the line"
            )
        if entry.key == "OBJECT":
            blocks.append(Block(path, entry.line))
        if not entry.key.endswith(("_START", "_STOP")):
            blocks[-1].add(entry)
    if len(blocks) != 3:
        raise InputError(f"{path} describes {len(blocks) - 1} objects, not 2; it may be cut short")
    head, first, second = blocks
    if _setting(first) != _setting(second):
        raise InputError(f"{second.place('REF_FRAME')}: give both objects in one centre and frame")
    tdb_s = ccsds_terms.epoch_tdb_s(head, "TCA", "UTC")
    states = np.array([_state(first, tdb_s), _state(second, tdb_s)])
    radius = _HARD_BODY.search(text)
    stated = "COLLISION_PROBABILITY"
    return Conjunction(
        Epoch(tdb_s),
        (first.text("OBJECT_NAME"), second.text("OBJECT_NAME")),
        _setting(first)[0],
        states,
        np.array([_covariance(*pair) for pair in zip((first, second), states, strict=True)]),
        float(radius[1]) if radius else None,
        head.number(stated) if stated in head and head.entries[stated].value else None,
    )


def _setting(block: Block) -> tuple[str, bool]:
    """The centre, and whether the frame turns with the Earth."""
    frame = block.name("REF_FRAME")
    if not (ccsds_terms.is_inertial(frame) or frame.startswith("ITRF")):
        raise InputError(
            f"{block.place('REF_FRAME')}: the frame {frame} is not supported; use EME2000, GCRF or ITRF"
        )
    center = block.name("ORBIT_CENTER") if "ORBIT_CENTER" in block else "EARTH"
    return center, frame.startswith("ITRF")


def _state(block: Block, tdb_s: float) -> Floats:
    state = np.array([block.number(*pair) for pair in zip(STATE_KEYS, STATE_UNITS, strict=True)])
    if _setting(block)[1]:
        state[3:] += np.cross(_EARTH_SPIN, state[:3])
        # UT1 and the pole's motion turn both objects alike, by too little to change their dynamics.
        dates = (part for s in ("TT", "UTC") for part in timescales.tdb_s_to_julian(s, tdb_s))
        state = state @ np.kron(np.eye(2), erfa.c2t06a(*dates, 0.0, 0.0).reshape(3, 3))
    if not np.cross(state[:3], state[3:]).any():
        raise InputError(f"{block.place('X')}: this state defines no RTN axes; correct it")
    return state


def _covariance(block: Block, state: Floats) -> Floats:
    lower = [
        block.number(f"C{_AXES[i]}_{_AXES[j]}", _UNITS[i // 3 + j // 3])
        for i in range(6)
        for j in range(i + 1)
    ]
    axes = np.kron(np.eye(2), frames.rtn_axes(state))
    return axes.T @ ccsds_terms.symmetric(lower) @ axes / 1e6
