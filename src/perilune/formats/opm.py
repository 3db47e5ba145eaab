"""Reads a CCSDS Orbit Parameter Message."""

from functools import partial

import numpy as np

from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.ephemeris import Ephemeris
from perilune.environment.epoch import Epoch
from perilune.environment.frames import Center
from perilune.environment.state import State
from perilune.errors import InputError
from perilune.formats import ccsds, ccsds_terms
from perilune.formats.ccsds import STATE_KEYS, STATE_UNITS, Block
from perilune.formats.source import Contents, Covariance, Description, Source, UnsupportedError
from perilune.formats.tabulated import check_last_number
from perilune.propagation.single import Burn
from perilune.storage import PathLike


def read_opm(path: PathLike, text: str) -> Source:
    main, maneuvers = Block(path, 1), list[Block]()
    for entry in ccsds.entries(path, text):
        if not entry.key:
            raise InputError(
                f"{path}, line {entry.line}: expected KEYWORD = value; "
                "repair the line, or fetch the file again if it was cut short"
            )
        if entry.key.startswith("MAN_"):
            if entry.key == "MAN_EPOCH_IGNITION" or not maneuvers:
                maneuvers.append(Block(path, entry.line))
            maneuvers[-1].add(entry)
        elif not entry.key.endswith(("_START", "_STOP")):
            main.add(entry)
    ccsds_terms.check_frame_is_known(main)
    vector = [main.number(*pair) for pair in zip(STATE_KEYS, STATE_UNITS, strict=True)]
    if text.rpartition("\n")[2].partition("=")[0].strip().upper().endswith(("Z_DOT", "MAN_DV_3")):
        check_last_number(path, text, alike=2)  # the third of three like components
    keys = ccsds_terms.COVARIANCE_KEYS
    lower = [main.number(key) for key in keys] if any(key in main for key in keys) else []
    epoch = f"{main.text('EPOCH')} {main.name('TIME_SYSTEM')}"
    description = Description(
        "OPM",
        main.text("OBJECT_NAME") if "OBJECT_NAME" in main else "",
        main.name("CENTER_NAME"),
        main.name("REF_FRAME"),
        main.name("TIME_SYSTEM"),
        start_epoch=epoch,
        stop_epoch=epoch,
        segments=0,
    )
    mass = main.number("MASS", "kg") if "MASS" in main else 0.0
    mass_kg = None if mass <= 0.0 or (mass == 1.0 and ccsds_terms.NO_MASS in text) else mass
    return Source(description, partial(_resolve, main, vector, lower, maneuvers, mass_kg))


def _resolve(
    main: Block,
    vector: list[float],
    lower: list[float],
    maneuvers: list[Block],
    mass_kg: float | None,
    _: Ephemeris,
) -> Contents:
    center, frame = ccsds_terms.basis(main)
    scale = ccsds_terms.time_scale(main)
    state = State(Epoch(ccsds_terms.epoch_tdb_s(main, "EPOCH", scale)), vector, center, frame)

    def covariances() -> list[Covariance]:
        if not lower:
            return []
        matrix, default = ccsds_terms.symmetric(lower), main.name("REF_FRAME")
        inertial = state.to(frame="j2000").vector
        return [
            Covariance(
                state.epoch, ccsds_terms.inertial_covariance(main, matrix, default, inertial)
            )
        ]

    burns = tuple(_burn(block, scale, center) for block in maneuvers)
    identity = main.entries["OBJECT_ID"].value if "OBJECT_ID" in main else None
    return Contents(state, None, burns, covariances, _model(main), mass_kg, identity)


def _model(main: Block) -> EphemerisModel | None:
    if not all(key in main for key in ("MASS", "SOLAR_RAD_AREA", "SOLAR_RAD_COEFF")):
        return None
    mass = main.number("MASS", "kg")
    area = main.number("SOLAR_RAD_COEFF") * main.number("SOLAR_RAD_AREA", "m**2")
    return EphemerisModel(cr_area_mass_m2_kg=area / mass) if mass > 0.0 else None


def _burn(block: Block, scale: str, center: Center) -> Burn:
    """A maneuver as one impulse at the middle of its duration."""
    ignition = ccsds_terms.epoch_tdb_s(block, "MAN_EPOCH_IGNITION", scale)
    epoch = Epoch(ignition + 0.5 * block.number("MAN_DURATION", "s"))
    a, b, c = np.array([block.number(f"MAN_DV_{i}", "km/s") for i in (1, 2, 3)]) * 1e3
    frame = block.name("MAN_REF_FRAME")
    if ccsds_terms.is_inertial(frame):
        return Burn(epoch, (a, b, c))
    if frame in ccsds_terms.RTN_NAMES:
        return Burn(epoch, (a, b, c), "rtn", center)
    if frame == "TNW":  # along the velocity, towards the centre, and along the orbit normal
        return Burn(epoch, (a, c, -b), "vnb", center)
    raise UnsupportedError(
        f"{block.place('MAN_REF_FRAME')}: a maneuver in {frame} is not supported; "
        "give it in EME2000, RTN or TNW"
    )
