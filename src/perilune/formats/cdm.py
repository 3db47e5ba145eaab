"""Reads a CCSDS Conjunction Data Message."""

import re
from dataclasses import dataclass

import numpy as np

from perilune.arrays import Floats, transpose
from perilune.environment import frames
from perilune.environment.epoch import Epoch
from perilune.errors import InputError
from perilune.formats import ccsds, ccsds_terms
from perilune.formats.ccsds import STATE_KEYS, STATE_UNITS, Block, Entry
from perilune.formats.unread import Account, accounting
from perilune.notices import note_unused, warn
from perilune.storage import PathLike, read_text

_AREA = "CR_AREA_OVER_MASS"
_AXES = ("R", "T", "N", "RDOT", "TDOT", "NDOT")
_UNITS = ("m**2", "m**2/s", "m**2/s**2")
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
    rtn_covariances: Floats  # (2, 6, 6), as the message states them
    covariances: Floats  # (2, 6, 6)
    hard_body_m: float | None  # from a comment, as NASA's messages give it
    stated_probability: float | None
    cr_area_mass_m2_kg: tuple[float, ...]  # 0 where it is not stated


def read_cdm(path: PathLike) -> list[Conjunction]:
    """The message, or all of them in an NDM."""
    text = read_text(path)
    found = list[tuple[list[Entry], Account]]()
    for kind, stream in ccsds.messages(path, text) if ccsds.message_kind(text[:20_000]) else ():
        if kind == "CDM":
            with accounting(path, kind) as account:
                found.append((list(stream), account))
        else:
            note_unused(path, [f"a message of the kind {kind}"])
    if not found:
        raise InputError(f"{path} is not a CCSDS CDM; give a trajectory to --debris instead")
    if len(found) == 1:
        return [_conjunction(path, *found[0], text)]
    texts = re.findall(
        r"(?is)(?:<(?:\w+:)?cdm[\s>].*?cdm>|CCSDS_CDM_VERS(?:(?!CCSDS_CDM_VERS).)*)", text
    )
    own = texts if len(texts) == len(found) else [""] * len(found)
    return [_conjunction(path, *message, part) for message, part in zip(found, own, strict=True)]


def _conjunction(path: PathLike, entries: list[Entry], account: Account, text: str) -> Conjunction:
    blocks = [Block(path, entries[0].line)]
    for entry in entries:
        if entry.key == "OBJECT":
            blocks.append(Block(path, entry.line))
        blocks[-1].add(entry)
    account.blocks += blocks
    if len(blocks) != 3:
        raise InputError(f"{path} describes {len(blocks) - 1} objects, not 2; it may be cut short")
    head, first, second = blocks
    for number, block in enumerate((first, second), start=1):
        if block.get("OBJECT").upper().replace(" ", "") != f"OBJECT{number}":
            warn(
                f"{block.place('OBJECT')}: this counts as OBJECT{number}, by its place in the file"
            )
    if _setting(first) != _setting(second):
        raise InputError(f"{second.place('REF_FRAME')}: give both objects in one centre and frame")
    tdb_s = ccsds_terms.epoch_tdb_s(head, "TCA", "UTC")
    states = np.array([_state(first, tdb_s), _state(second, tdb_s)])
    apart_m = float(np.linalg.norm(states[1, :3] - states[0, :3])) * 1e3
    if (
        "MISS_DISTANCE" in head
        and abs(head.number("MISS_DISTANCE") - apart_m) > 5.0 + 0.02 * apart_m
    ):
        warn(
            f"{head.place('MISS_DISTANCE')}: the stated miss distance disagrees with the states, "
            f"which are {apart_m:.0f} m apart and are what is used"
        )
    radius = _HARD_BODY.search(text)
    stated = "COLLISION_PROBABILITY"
    in_rtn = np.array([_covariance(first), _covariance(second)])
    axes = np.array([np.kron(np.eye(2), frames.rtn_axes(state)) for state in states])
    conjunction = Conjunction(
        Epoch(tdb_s),
        (first.get("OBJECT_NAME", "OBJECT1"), second.get("OBJECT_NAME", "OBJECT2")),
        _setting(first)[0],
        states,
        in_rtn,
        transpose(axes) @ in_rtn @ axes,
        float(radius[1]) if radius else None,
        head.number(stated) if stated in head else None,
        tuple(max(b.number(_AREA, "m**2/kg"), 0.0) if _AREA in b else 0.0 for b in (first, second)),
    )
    account.report()
    return conjunction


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
        state = frames.from_earth_axes(state, "itrf", tdb_s)
    if not np.cross(state[:3], state[3:]).any():
        raise InputError(f"{block.place('X')}: this state defines no RTN axes; correct it")
    return state


def _covariance(block: Block) -> Floats:
    lower = [
        block.number(f"C{_AXES[i]}_{_AXES[j]}", _UNITS[i // 3 + j // 3])
        for i in range(6)
        for j in range(i + 1)
    ]
    return ccsds_terms.symmetric(lower) / 1e6
