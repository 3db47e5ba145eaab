"""Writes a CCSDS Orbit Comprehensive Message (OCM), version 3.0, as keyword-value text."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from perilune.arrays import Floats
from perilune.environment.constants import STANDARD_GRAVITY_M_S2
from perilune.environment.epoch import Epoch
from perilune.environment.timescales import iso_strings
from perilune.formats.ccsds_terms import PLACEHOLDER_MASS_COMMENT
from perilune.formats.maneuver_terms import in_ccsds_axes
from perilune.formats.ocm_maneuvers import UNITS
from perilune.formats.oem_writer import (
    header_lines,
    interpolation_lines,
    object_keywords,
    state_lines,
)
from perilune.formats.samples import Samples
from perilune.formats.source import JUST_BEFORE_S
from perilune.propagation.burn import SAME_EPOCH_S, Burn, mass_ratio_between, part_of
from perilune.storage import PathLike, write_text

# The CCSDS frame in which each kind of a `Burn`'s axes is written. Its "vnb" is inertial VNB.
_FRAMES = {"j2000": "ICRF", "rtn": "RSW_ROTATING", "vnb": "TNW_ROTATING"}
_STATE_UNITS = "[km,km,km,km/s,km/s,km/s]"


def write_ocm(samples: Samples, path: PathLike) -> None:
    """Write an OCM with a trajectory block for each segment, and a maneuver block for each burn.

    Burns in inertial VNB or RTN axes must be about the samples' centre. Samples of one row make a
    message of one state, which is the state before any impulse at its epoch.
    """
    tables = list(samples.printable_tables())
    scale = samples.time_scale
    metadata = object_keywords(samples.name, samples.center, samples.object_id, samples.frame)
    first = tables[0][0][0]
    start, stop = iso_strings(scale, [first, tables[-1][0][-1]], 6)
    lines = [*header_lines("OCM", samples.comments(), "3.0"), "", "META_START"]
    lines.append(f"OBJECT_NAME = {metadata['OBJECT_NAME']}")
    if samples.object_id:
        lines.append(f"INTERNATIONAL_DESIGNATOR = {metadata['OBJECT_ID']}")
    lines += [f"TIME_SYSTEM = {scale}", f"EPOCH_TZERO = {start}", "META_STOP"]
    for times, states in tables:
        lines += [
            "",
            "TRAJ_START",
            *(interpolation_lines(samples) if len(times) > 1 else []),
            f"CENTER_NAME = {metadata['CENTER_NAME']}",
            f"TRAJ_REF_FRAME = {metadata['REF_FRAME']}",
            "TRAJ_TYPE = CARTPV",
            f"TRAJ_UNITS = {_STATE_UNITS}",
            state_lines(samples, times, states),
            "TRAJ_STOP",
        ]
    burns = _in_sequence(
        samples.burns if start == stop else _with_initial_impulse_earlier(samples.burns, first)
    )
    # The message states the mass at its first row. If that is not known, the placeholder is 1 kg.
    earlier_mass_ratio = mass_ratio_between(burns, -math.inf, samples.tables[0][0][0])
    mass_kg = samples.mass_kg or 1.0 / earlier_mass_ratio
    lines += _physical_lines(samples, mass_kg * earlier_mass_ratio) + _covariance_lines(samples)
    numbers = dict[frozenset[int] | int, int]()  # The burns of one maneuver share their MAN_ID.
    for at, burn in enumerate(burns):
        number = numbers.setdefault(burn._maneuvers or at, len(numbers) + 1)
        lines += _maneuver_lines(number, burn, mass_kg, scale)
        mass_kg *= burn.mass_ratio
    write_text(path, "\n".join(lines) + "\n")


def _with_initial_impulse_earlier(burns: Sequence[Burn], first_tdb_s: float) -> list[Burn]:
    """The burns, with any impulse at the first row's epoch dated just before that row.

    The first row of a trajectory already includes such an impulse. The earlier date keeps a reader that
    propagates from that row from applying the impulse again.
    """
    return [
        replace(burn, epoch=Epoch(first_tdb_s - JUST_BEFORE_S))
        if not burn.duration_s and abs(burn.epoch.tdb_s - first_tdb_s) < SAME_EPOCH_S
        else burn
        for burn in burns
    ]


def _in_sequence(burns: Sequence[Burn]) -> list[Burn]:
    """The burns in order of time, with each finite burn split at any impulse that changes the mass."""
    instants = np.unique([b.epoch.tdb_s for b in burns if not b.duration_s and b.mass_ratio < 1.0])

    def parts(burn: Burn) -> Iterator[Burn | None]:
        ignition = burn.epoch.tdb_s
        inside = instants[(instants > ignition) & (instants < ignition + burn.duration_s)]
        return (part_of(burn, *span) for span in pairwise([-math.inf, *inside, math.inf]))

    divided = (part for burn in burns for part in parts(burn) if part)
    return sorted(divided, key=lambda burn: (burn.epoch, burn.duration_s))


def _physical_lines(samples: Samples, mass_kg: float) -> list[str]:
    """The PHYS block, in which Cr·A/m becomes an area with a coefficient of 1.

    If the mass is not known, the block is written only where a placeholder for it is needed.
    """
    model = samples.model
    area_mass = model.cr_area_mass_m2_kg if model else samples.cr_area_mass_m2_kg
    uses_propellant = any(burn.mass_ratio < 1.0 for burn in samples.burns)
    if not (samples.mass_kg or uses_propellant or (area_mass is not None and not model)):
        return []
    lines = [] if samples.mass_kg else [PLACEHOLDER_MASS_COMMENT]
    lines.append(f"WET_MASS = {mass_kg:.15e} [kg]")
    if area_mass is not None:
        lines += [f"SRP_CONST_AREA = {area_mass * mass_kg:.15e} [m**2]", "SOLAR_RAD_COEFF = 1.0"]
    return ["", "PHYS_START", *lines, "PHYS_STOP"]


def _covariance_lines(samples: Samples) -> list[str]:
    """The COV blocks. Epochs must increase within a block, so a repeated epoch opens a new one."""
    covariances = sorted(samples.covariances, key=lambda covariance: covariance.epoch)
    dates = iso_strings(
        samples.time_scale, [covariance.epoch.tdb_s for covariance in covariances], 6
    )
    opening = ["", "COV_START", "COV_REF_FRAME = ICRF", "COV_TYPE = CARTPV", "COV_ORDERING = LTM"]
    opening.append(f"COV_UNITS = {_STATE_UNITS}")
    lines: list[str] = []
    lower = np.tril_indices(6)
    for number, (date, covariance) in enumerate(zip(dates, covariances, strict=True)):
        if number and date == dates[number - 1]:
            lines += ["COV_STOP", *opening]
        lines.append(" ".join([date, *(f"{value:.15e}" for value in covariance.matrix[lower])]))
    return [*opening, *lines, "COV_STOP"] if lines else []


def _maneuver_lines(number: int, burn: Burn, mass_kg: float, scale: str) -> list[str]:
    """The MAN block of one burn, which starts with the mass `mass_kg`.

    By the standard, a Δv alone means an impulse. A finite burn therefore also states its thrust if it
    uses propellant, and otherwise its acceleration.
    """
    dv_m_s = np.array(in_ccsds_axes(burn))
    propellant_kg = mass_kg * (1.0 - burn.mass_ratio)
    columns = {"MAN_DURA": burn.duration_s} | (
        {"DELTA_MASS": -propellant_kg} if propellant_kg else {}
    )

    def add(kind: str, vector: Floats) -> None:
        columns.update({f"{kind}_{axis}": part for axis, part in zip("XYZ", vector, strict=True)})

    if burn.duration_s and not propellant_kg:
        add("ACC", dv_m_s / 1e3 / burn.duration_s)
    add("DV", dv_m_s / 1e3)
    if burn.duration_s and propellant_kg:
        exhaust_m_s = dv_m_s / -math.log(burn.mass_ratio)
        add("THR", exhaust_m_s * propellant_kg / burn.duration_s)
        columns["THR_ISP"] = math.hypot(*exhaust_m_s) / STANDARD_GRAVITY_M_S2
    ignition = iso_strings(scale, burn.epoch.tdb_s, 6)[0]
    return [
        "",
        "MAN_START",
        f"MAN_ID = {number}",
        "MAN_DEVICE_ID = ALL",
        f"MAN_REF_FRAME = {_FRAMES[burn.axes]}",
        "DC_TYPE = CONTINUOUS",
        f"MAN_COMPOSITION = {','.join(['TIME_ABSOLUTE', *columns])}",
        f"MAN_UNITS = [{','.join(UNITS[name] for name in columns)}]",
        " ".join([ignition, *(f"{value:.15e}" for value in columns.values())]),
        "MAN_STOP",
    ]
