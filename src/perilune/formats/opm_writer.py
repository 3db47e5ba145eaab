"""Writes a CCSDS Orbit Parameter Message, version 2.0, in KVN."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.identity import UNNAMED
from perilune.environment.output_scale import output_scale
from perilune.environment.state import State
from perilune.environment.timescales import iso_strings
from perilune.errors import InputError
from perilune.formats.ccsds import STATE_KEYS, STATE_UNITS
from perilune.formats.ccsds_terms import COVARIANCE_KEYS, NO_MASS
from perilune.formats.covariance_checks import check_covariance
from perilune.formats.force_record import record_lines
from perilune.formats.maneuver_terms import NOMINAL_LOSS_KG, in_ccsds_axes
from perilune.formats.oem_writer import header_lines, keyword_lines, object_keywords
from perilune.propagation.burn import Burn, mass_ratio_between
from perilune.storage import PathLike, write_text

_FRAMES = {"j2000": "EME2000", "rtn": "RTN", "vnb": "TNW"}


def write_state(
    state: State,
    path: PathLike,
    *,
    name: str | None = None,
    object_id: str | None = None,
    covariance: ArrayLike | None = None,
    burns: Sequence[Burn] = (),
    mass_kg: float | None = None,
    cr_area_mass_m2_kg: float | None = None,
    model: EphemerisModel | None = None,
    time_scale: str | None = None,
) -> None:
    """Write an OPM in ICRF. `covariance` is (6, 6) in J2000, in km and km/s.

    The epochs are in `time_scale`, which is UTC, TAI, TT or, by default, TDB. Without a `name`, the
    object is that of the file which the state came from, or else SPACECRAFT.

    A burn in turning axes must be about the state's centre. An OPM states each burn's change of
    mass; where that is not known it is a nominal milligram, and without `mass_kg` the mass is 1 kg.
    Cr A/m becomes an area with a coefficient of 1. The force `model` is recorded in comments, and
    commands that propagate from the file use it.
    """
    turning = {burn.center for burn in burns if burn.axes != "j2000"}
    if len(turning) > 1 or not turning <= {"moon", "earth"}:
        raise InputError("burns in turning axes must all be about the Moon, or all about the Earth")
    center = turning.pop() if turning else "earth" if state.center == "earth" else "moon"
    state = state.to(center=center, frame="j2000")
    if name is None:
        known = state._identity or UNNAMED
        name, object_id = known.name, object_id or known.object_id
    scale = output_scale(time_scale)
    about = object_keywords(name, state.center, object_id, time_scale=scale)
    lines = [*header_lines("OPM", record_lines(model)), *keyword_lines(about)]
    lines.append(f"EPOCH = {iso_strings(scale, state.epoch.tdb_s, 6)[0]}")
    for key, value, unit in zip(STATE_KEYS, state.vector, STATE_UNITS, strict=True):
        lines.append(f"{key} = {value:.15e} [{unit}]")
    if burns or mass_kg or cr_area_mass_m2_kg is not None:
        lines += [] if mass_kg else [NO_MASS]
        if any(burn.mass_ratio == 1.0 for burn in burns):
            lines.append("COMMENT The changes of mass are placeholders")
        lines.append(f"MASS = {mass_kg or 1.0:.15e} [kg]")
    if cr_area_mass_m2_kg is not None:
        area = cr_area_mass_m2_kg * (mass_kg or 1.0)
        lines += [f"SOLAR_RAD_AREA = {area:.15e} [m**2]", "SOLAR_RAD_COEFF = 1.0"]
    if covariance is not None:
        matrix = np.asarray(covariance, dtype=float)
        if matrix.shape != (6, 6) or not np.isfinite(matrix).all():
            raise InputError("a covariance must be 6 by 6 finite numbers")
        if not np.triu(matrix, 1).any():  # the lower triangle alone, as an OPM lists it
            matrix = matrix + np.tril(matrix, -1).T
        check_covariance(matrix, f"{path} is not written")
        lower = zip(COVARIANCE_KEYS, matrix[np.tril_indices(6)], strict=True)
        lines += [f"{key} = {value:.15e}" for key, value in lower]
    mass = (mass_kg or 1.0) * mass_ratio_between(burns, state.epoch.tdb_s, -math.inf)
    for burn in sorted(burns, key=lambda burn: burn.epoch):
        parts, spent = in_ccsds_axes(burn), mass * (1.0 - burn.mass_ratio)
        mass -= spent
        lines += [
            f"MAN_EPOCH_IGNITION = {iso_strings(scale, burn.epoch.tdb_s, 6)[0]}",
            f"MAN_DURATION = {round(burn.duration_s, 6)} [s]",
            f"MAN_DELTA_MASS = {-(spent or NOMINAL_LOSS_KG):.15e} [kg]",
            f"MAN_REF_FRAME = {_FRAMES[burn.axes]}",
            *(f"MAN_DV_{i} = {dv / 1e3:.15e} [km/s]" for i, dv in enumerate(parts, start=1)),
        ]
    write_text(path, "\n".join(lines) + "\n")
