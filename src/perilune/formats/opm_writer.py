"""Writes a CCSDS Orbit Parameter Message (OPM), version 2.0, as keyword-value text."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.frames import Center
from perilune.environment.identity import UNNAMED
from perilune.environment.output_scale import output_scale
from perilune.environment.state import State
from perilune.environment.timescales import iso_strings
from perilune.errors import InputError
from perilune.formats.ccsds import STATE_KEYS, STATE_UNITS
from perilune.formats.ccsds_terms import COVARIANCE_KEYS, PLACEHOLDER_MASS_COMMENT
from perilune.formats.covariance_checks import check_covariance
from perilune.formats.force_record import record_lines
from perilune.formats.maneuver_terms import PLACEHOLDER_LOSS_KG, in_ccsds_axes
from perilune.formats.oem_writer import header_lines, keyword_lines, object_keywords
from perilune.propagation.burn import Burn, mass_ratio_between
from perilune.storage import PathLike, write_text

# The CCSDS frame in which each kind of a `Burn`'s axes is written. Its "vnb" is inertial VNB.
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
    """Write a state to a CCSDS Orbit Parameter Message (OPM), in the ICRF.

    The message is centred on the Earth if the state is, and otherwise on the Moon. If any burn is in
    inertial VNB or RTN axes, the message takes that burn's centre instead.

    Parameters
    ----------
    state
        The state to write, in any centre and frame.
    path
        The file to write.
    name
        The object's name. The default is its name in the file that the state came from, or else
        SPACECRAFT.
    object_id
        The message's OBJECT_ID. Without a `name`, the default is that of the file which the state came
        from. Otherwise it is the object's name.
    covariance
        The state's covariance (6, 6) in J2000, in km and km/s. Its lower triangle alone is enough.
    burns
        The maneuvers to list. An OPM requires a loss of mass for each, so a burn whose `mass_ratio` is 1
        is given a placeholder of one milligram. Inertial VNB components are written as TNW.
    mass_kg
        The mass at the state's epoch. If burns or Cr·A/m need a mass and none is given, a placeholder of
        1 kg is written, and a comment says so.
    cr_area_mass_m2_kg
        The solar radiation pressure parameter Cr·A/m. It is written as an area with a coefficient of 1.
    model
        The force model to record in the message's comments. Commands that start from the file use it.
    time_scale
        The time scale of the epochs: "UTC", "TAI", "TT" or "TDB", which is the default.

    Raises
    ------
    InputError
        If the covariance is not a symmetric, positive semidefinite 6 by 6 matrix, or if the burns in
        VNB or RTN axes are not all about the Moon or all about the Earth.
    """
    burn_centers = {burn.center for burn in burns if burn.axes != "j2000"}
    if len(burn_centers) > 1 or not burn_centers <= {"moon", "earth"}:
        raise InputError(
            "an OPM has one centre, so burns in inertial VNB or RTN axes must all be about the Moon, "
            "or all about the Earth"
        )
    default_center: Center = "earth" if state.center == "earth" else "moon"
    center = burn_centers.pop() if burn_centers else default_center
    state = state.to(center=center, frame="j2000")
    if name is None:
        identity = state._identity or UNNAMED
        name, object_id = identity.name, object_id or identity.object_id
    scale = output_scale(time_scale)
    metadata = object_keywords(name, state.center, object_id, time_scale=scale)
    lines = [*header_lines("OPM", record_lines(model)), *keyword_lines(metadata)]
    lines.append(f"EPOCH = {iso_strings(scale, state.epoch.tdb_s, 6)[0]}")
    for key, value, unit in zip(STATE_KEYS, state.vector, STATE_UNITS, strict=True):
        lines.append(f"{key} = {value:.15e} [{unit}]")
    if burns or mass_kg or cr_area_mass_m2_kg is not None:
        lines += [] if mass_kg else [PLACEHOLDER_MASS_COMMENT]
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
        dv_m_s = in_ccsds_axes(burn)
        propellant_kg = mass * (1.0 - burn.mass_ratio)
        mass -= propellant_kg
        lines += [
            f"MAN_EPOCH_IGNITION = {iso_strings(scale, burn.epoch.tdb_s, 6)[0]}",
            f"MAN_DURATION = {round(burn.duration_s, 6)} [s]",
            f"MAN_DELTA_MASS = {-(propellant_kg or PLACEHOLDER_LOSS_KG):.15e} [kg]",
            f"MAN_REF_FRAME = {_FRAMES[burn.axes]}",
            *(f"MAN_DV_{i} = {dv / 1e3:.15e} [km/s]" for i, dv in enumerate(dv_m_s, start=1)),
        ]
    write_text(path, "\n".join(lines) + "\n")
