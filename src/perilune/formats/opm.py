"""Reads a CCSDS Orbit Parameter Message (OPM): one state, with its covariance, mass and maneuvers."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from perilune.arrays import Floats, dot, norm
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.epoch import Epoch
from perilune.environment.state import State
from perilune.errors import InputError
from perilune.formats import ccsds_terms
from perilune.formats.ccsds import STATE_KEYS, STATE_UNITS, Block, Entry
from perilune.formats.covariance_frames import in_j2000
from perilune.formats.maneuver_terms import (
    PLACEHOLDER_LOSS_KG,
    ManeuverFrame,
    MassLoss,
    in_burn_axes,
    initial_mass_kg,
)
from perilune.formats.source import Contents, Covariance, Description, Source, UnsupportedError
from perilune.formats.tabulated import usual_basis
from perilune.notices import warn
from perilune.propagation.burn import Burn, parts_of
from perilune.storage import PathLike

# The elements and the state disagree if r/a differs by more than this, which leaves room for rounding.
_ELEMENTS_TOLERANCE = 1e-3


def read_opm(path: PathLike, stream: Iterator[Entry], mass_is_real: bool) -> Source:
    """Parse an OPM's entries. Unless `mass_is_real`, a mass of 1 kg is Perilune's own placeholder."""
    main = Block(path, 1)
    maneuvers: list[Block] = []
    for entry in stream:
        if entry.key.startswith("MAN_"):
            if entry.key == "MAN_EPOCH_IGNITION" or not maneuvers:
                maneuvers.append(Block(path, entry.line))
            maneuvers[-1].add(entry)
        else:
            main.add(entry)
    ccsds_terms.check_frame_is_known(main)
    vector = np.array([main.number(*pair) for pair in zip(STATE_KEYS, STATE_UNITS, strict=True)])
    keys = ccsds_terms.COVARIANCE_KEYS
    lower = [main.number(key) for key in keys] if any(key in main for key in keys) else []
    epoch = f"{main.text('EPOCH')} {main.name('TIME_SYSTEM')}"
    description = Description(
        format="OPM",
        object=main.get("OBJECT_NAME"),
        center=main.name("CENTER_NAME"),
        frame=main.name("REF_FRAME"),
        time_system=main.name("TIME_SYSTEM"),
        start_epoch=epoch,
        stop_epoch=epoch,
        segments=0,
    )
    mass = main.number("MASS", "kg") if "MASS" in main else 0.0
    mass_kg = None if mass <= 0.0 or (mass == 1.0 and not mass_is_real) else mass
    stated = [block for block in maneuvers if block.entries]
    return Source(description, partial(_resolve, main, vector, lower, stated, mass_kg))


def _resolve(
    main: Block,
    vector: Floats,
    lower: list[float],
    maneuvers: list[Block],
    mass_kg: float | None,
    ephemeris: Ephemeris,
) -> Contents:
    center, frame = ccsds_terms.basis(main)
    scale = ccsds_terms.time_scale(main)
    time = ccsds_terms.epoch_tdb_s(main, "EPOCH", scale)
    vector, basis = usual_basis(vector, np.array(time), center, frame, ephemeris)
    _check_elements(main.for_checking(), vector)
    state = State(Epoch(time), vector, *basis)
    contents = Contents(
        state,
        burns=tuple(_burns(main, maneuvers, scale, state, mass_kg, ephemeris)),
        model=ccsds_terms.radiation_model(main, "MASS", "SOLAR_RAD_AREA"),
        mass_kg=mass_kg,
        object_id=main.get("OBJECT_ID") or None,
    )

    def covariances() -> list[Covariance]:
        if not lower:
            return []
        axes = ccsds_terms.covariance_frame(main, main)
        place = main.place("COV_REF_FRAME" if "COV_REF_FRAME" in main else "CX_X")
        return [in_j2000(ccsds_terms.symmetric(lower), axes, time, contents, ephemeris, place)]

    return replace(contents, covariances=covariances)


def _check_elements(main: Block, vector: Floats) -> None:
    """Warn if the optional semi-major axis disagrees with the state, by the vis-viva equation.

    The elements repeat the state, so a difference means that one of the two is out of date.
    """
    if all(key in main for key in ("SEMI_MAJOR_AXIS", "GM")) and vector[:3].any():
        axis_km, gm = main.number("SEMI_MAJOR_AXIS"), main.number("GM")
        if axis_km and gm > 0.0:
            inverse_axis = 2.0 / norm(vector[:3]) - dot(vector[3:], vector[3:]) / gm
            if abs(inverse_axis - 1.0 / axis_km) * norm(vector[:3]) > _ELEMENTS_TOLERANCE:
                warn(
                    f"{main.place('SEMI_MAJOR_AXIS')}: the Keplerian elements disagree with the state "
                    "vector, which is the one used"
                )


def _burns(
    main: Block,
    blocks: list[Block],
    scale: str,
    state: State,
    mass_kg: float | None,
    ephemeris: Ephemeris,
) -> Iterator[Burn]:
    """The maneuvers in order of time. `mass_kg` is the mass at the state's epoch, which some may precede."""
    timed = sorted(
        ((_mass_loss(block, scale), block) for block in blocks), key=lambda pair: pair[0][0]
    )
    losses = [loss for loss, _ in timed]
    if mass_kg is None:  # A placeholder still gives the mass ratios, if it exceeds the losses.
        placeholder = main.number("MASS") if "MASS" in main else 0.0
        total_loss_kg = sum(loss.kg for loss in losses)
        is_enough = initial_mass_kg(losses, placeholder, state.epoch.tdb_s) > total_loss_kg
        mass_kg = placeholder if is_enough else 0.0
    mass = initial_mass_kg(losses, mass_kg, state.epoch.tdb_s)
    for loss, block in timed:
        ratio = 1.0
        if mass_kg > 0.0:
            ratio = 1.0 - loss.kg / mass
            mass -= loss.kg
        if ratio <= 0.0:
            raise InputError(
                f"{block.place('MAN_DELTA_MASS')}: this maneuver uses more than the whole mass; "
                "correct MAN_DELTA_MASS or MASS"
            )
        frame = _maneuver_frame(main, block, ephemeris)
        stated = np.array([block.number(f"MAN_DV_{i}", "km/s") for i in (1, 2, 3)]) * 1e3
        axes, dv_m_s = in_burn_axes(block.name("MAN_REF_FRAME"), stated)
        center = "moon" if axes == "j2000" else state.center
        burn = Burn(
            epoch=Epoch(loss.start_tdb_s),
            dv_m_s=dv_m_s,
            axes=axes,
            center=center,
            duration_s=loss.duration_s,
            mass_ratio=ratio,
            _maneuvers=frozenset([block.line]),
        )
        yield from _parts_in_j2000(burn, frame)


def _maneuver_frame(main: Block, block: Block, ephemeris: Ephemeris) -> ManeuverFrame:
    """A maneuver's frame. If it has the name of the state's frame, it also has that frame's epoch."""
    name = block.name("MAN_REF_FRAME")
    center, state_frame = ccsds_terms.basis(main)
    if name == main.name("REF_FRAME"):
        return ManeuverFrame(state_frame, ephemeris)
    try:
        return ManeuverFrame.named(name, center, ephemeris)
    except UnsupportedError as reason:
        raise UnsupportedError(
            f"{block.place('MAN_REF_FRAME')}: this maneuver cannot be applied, since {reason}"
        ) from None


def _parts_in_j2000(burn: Burn, frame: ManeuverFrame) -> Iterator[Burn]:
    """The burn rotated to J2000, in several parts if its frame rotates during it. Local axes are kept."""
    start = burn.epoch.tdb_s
    parts = [burn]
    if (count := frame.parts(start, burn.duration_s)) > 1:
        boundaries = np.linspace(start, start + burn.duration_s, count + 1).tolist()
        parts = [part for a, b in pairwise(boundaries) for part in parts_of([burn], a, b)]
    for part in parts:
        middle = part.epoch.tdb_s + part.duration_s / 2.0
        yield replace(part, dv_m_s=frame.rotated(part.dv_m_s, middle))


def _mass_loss(block: Block, scale: str) -> MassLoss:
    ignition = ccsds_terms.epoch_tdb_s(block, "MAN_EPOCH_IGNITION", scale)
    seconds = block.number("MAN_DURATION", "s") if "MAN_DURATION" in block else 0.0
    if seconds < 0.0:
        raise InputError(f"{block.place('MAN_DURATION')}: the duration is negative; correct it")
    spent = abs(block.number("MAN_DELTA_MASS", "kg")) if "MAN_DELTA_MASS" in block else 0.0
    return MassLoss(ignition, seconds, 0.0 if spent == PLACEHOLDER_LOSS_KG else spent)
