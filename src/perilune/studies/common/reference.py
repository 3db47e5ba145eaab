"""The force model, the periodic orbit and the baseline that a study's settings select.

A baseline is a reference trajectory in the ephemeris model. One that is built from the settings is
cached on disk, since converging it is slow.
"""

import hashlib
import logging
import math
import os
from contextlib import suppress
from dataclasses import asdict, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from perilune.compiler.kernels import source_digest
from perilune.dynamics.ephemeris_model import FILE_FIELDS, EphemerisModel
from perilune.environment import datafiles
from perilune.environment.constants import DAY_S, SYNODIC_MONTH_DAYS, YEAR_DAYS
from perilune.environment.epoch import Epoch
from perilune.environment.gravity import load_gravity
from perilune.environment.identity import GATEWAY, Identity
from perilune.errors import InputError
from perilune.formats.source import Contents, Source
from perilune.notices import Notices, collecting, note_unused, repeat, warn
from perilune.orbits.anomalies import is_nrho
from perilune.orbits.baseline import Baseline
from perilune.orbits.design import (
    build_baseline,
    default_years,
    lowest_match,
    parent_orbit,
    require_usable_orbit,
)
from perilune.orbits.families import Family
from perilune.orbits.names import DEFAULT_EPOCH, DEFAULT_YEARS, parse_resonance
from perilune.orbits.periodic import PeriodicOrbit
from perilune.storage import cache_folder, read_head
from perilune.studies.common import baseline_cache
from perilune.studies.common.settings import BaselineChoice, ForceSettings, OrbitChoice
from perilune.studies.common.unused_input import warn_of_covariance

_log = logging.getLogger(__name__)
_DEFAULT_TDB_S = Epoch.parse(DEFAULT_EPOCH).tdb_s
_EPOCHS_KEPT = 6  # the most baselines of non-default epochs that stay cached, since each is large
_STABLE_BELOW_INDEX = 1.01  # a linearly stable orbit has a stability index of 1, up to rounding
# A resonant L2 halo with a shorter period is known to be an NRHO, without tracing its family.
_SURELY_NRHO_BELOW_DAYS = 8.0


def force_model(settings: ForceSettings, base: EphemerisModel | None = None) -> EphemerisModel:
    """The model `base`, or the default model, changed by each force setting that was given."""
    stated = {name: getattr(settings, name) for name in ForceSettings.model_fields}
    stated["cr_area_mass_m2_kg"] = stated.pop("cr_area_mass")
    model = replace(base or EphemerisModel(), **{k: v for k, v in stated.items() if v is not None})
    if model.gravity_file:
        with suppress(InputError):  # a faulty file is refused where it is needed
            note_unused(model.gravity_file, load_gravity(2, model.gravity_file).unused)
    return model


def resolve_with_forces(
    source: Source, settings: ForceSettings, base: EphemerisModel
) -> tuple[Contents, EphemerisModel]:
    """A state or trajectory file's contents, and the force model with which to propagate its object.

    The model starts as the one that the file records or, if it records none, as `base` with the
    file's Cr·A/m. Each force setting that was given then overrides it.
    """
    ephemeris = force_model(settings, base).ephemeris
    contents = source.resolve(ephemeris)
    area = (contents.model or base).cr_area_mass_m2_kg
    usual = replace(base, cr_area_mass_m2_kg=area)
    model = force_model(settings, contents.recorded_model or usual)
    _note_recorded_forces(source.description.object, model, force_model(settings, usual))
    if model.ephemeris is not ephemeris:
        contents = source.resolve(model.ephemeris)
    return contents, model


def _note_recorded_forces(name: str, model: EphemerisModel, usual: EphemerisModel) -> None:
    """Warn of each force in which a file's recorded model differs from the usual one."""
    flags = [
        _flag(key, value) for key, value in asdict(model).items() if value != getattr(usual, key)
    ]
    if any(flags):
        warn(
            f"{name or 'The object'} is propagated with the forces that its file records: "
            f"{' '.join(filter(None, flags))}"
        )


def _flag(key: str, value: object) -> str:
    """The flag that gives a field of the force model this value, or "" for a default data file."""
    flag = key.replace("_", "-")
    if isinstance(value, bool):
        return f"--{flag}" if value else f"--no-{flag}"
    return "" if value is None else f"--{flag} {value}"


def force_settings(model: EphemerisModel) -> dict[str, Any]:
    """The values of `ForceSettings` that reproduce a force model."""
    values = {name: value for name, value in asdict(model).items() if value is not None}
    values["cr_area_mass"] = values.pop("cr_area_mass_m2_kg")
    return values


def chosen_baseline(
    choice: BaselineChoice, given: Baseline | None, revolutions: int = 0
) -> Baseline:
    """The baseline that a study uses.

    The baseline is `given`, or else the --baseline file, or else a cached baseline of the selected orbit with
    at least `revolutions` revolutions.
    """
    if given is not None:
        if not isinstance(given, Baseline):
            raise InputError(
                "baseline must be a Baseline; use load_baseline(path) or Baseline(trajectory)"
            )
        return given
    forces = choice.part(ForceSettings) if isinstance(choice, ForceSettings) else ForceSettings()
    if choice.baseline is None:
        return _at_default_epoch(choice.part(OrbitChoice), force_model(forces), revolutions)
    baseline, notices = _read_baseline(
        choice.baseline,
        body=choice.body,
        forces=forces,
        uses_covariance=bool(getattr(choice, "debris", None)),
        stamp=_stamp(choice.baseline),
    )
    repeat(notices)
    return baseline


def default_baseline(model: EphemerisModel | None = None, revolutions: int = 0) -> Baseline:
    """The baseline that the studies use by default: the southern L2 9:2 NRHO from 2025-12-29.

    Its phase keeps it out of the Earth's shadow. It is built on first use, and then cached on disk.

    Parameters
    ----------
    model
        The force model in which the baseline is ballistic. By default it is `EphemerisModel()`.
    revolutions
        The least number of revolutions. The baseline spans 15 years, or longer if this needs it.

    Returns
    -------
    Baseline
        The reference trajectory, with its perilunes and its force model.

    Raises
    ------
    InputError
        If the model's ephemeris files do not cover the baseline's span.
    ComputationError
        If the baseline does not converge in this force model.
    """
    return _at_default_epoch(OrbitChoice(), model or EphemerisModel(), revolutions)


def vehicle_on(baseline: Baseline, visitor: str) -> Identity:
    """The identity under which to export a vehicle that follows a baseline.

    It is the baseline's own object, unless that is the Gateway: then the vehicle is named `visitor`.
    """
    return Identity(visitor) if baseline._identity.name == GATEWAY.name else baseline._identity


def chosen_orbit(choice: BaselineChoice, baseline: Baseline | None = None) -> PeriodicOrbit:
    """The CR3BP orbit underlying `baseline` or the --baseline file, or else the selected orbit."""
    if baseline or choice.baseline:
        return parent_orbit(chosen_baseline(choice, baseline))
    return named_orbit(choice.part(OrbitChoice))[0]


def departing_orbit(choice: BaselineChoice, baseline: Baseline | None) -> PeriodicOrbit:
    """`chosen_orbit` for a study of departures, with a warning if the orbit is stable."""
    orbit = chosen_orbit(choice, baseline)
    if not is_nrho(orbit) and orbit.stability_index < _STABLE_BELOW_INDEX:
        warn(
            "This orbit is stable, so an object stays near it after a small impulse. An object that is "
            "counted as departed may only have drifted along the orbit, and will come back"
        )
    return orbit


@lru_cache(maxsize=8)
def named_orbit(choice: OrbitChoice) -> tuple[PeriodicOrbit, str]:
    """The selected CR3BP orbit, and a name for it that starts with its resonance or its period."""
    family = Family(choice.family, choice.point, choice.branch, ratio=choice.ratio)
    orbit = lowest_match(family, choice.member, **choice._selector(choice.resonance))
    name = (
        f"{orbit.period_days:.4g}-day {family}"
        if choice._picked_by
        else f"{choice.resonance} {family}"
    )
    require_usable_orbit(orbit, name)
    return orbit, name


def built_baseline(choice: OrbitChoice, **options: Any) -> Baseline:
    """Converge a new baseline of the selected orbit. The options are those of `build_baseline`."""
    if choice._is_resonant_halo:
        picks = {key: getattr(choice, key) for key in ("resonance", "point", "branch", "member")}
        return build_baseline(**picks, **options)
    orbit, name = named_orbit(choice.part(OrbitChoice))
    return build_baseline(orbit=orbit, name=name, **options)


def period_days(choice: OrbitChoice) -> float:
    """The period of the selected orbit. Its family is traced only if the settings do not imply it."""
    if choice._picked_by:
        return choice.period_days or named_orbit(choice.part(OrbitChoice))[0].period_days
    cycle, months = parse_resonance(choice.resonance)
    return months / cycle * SYNODIC_MONTH_DAYS


def baseline_of_epoch(choice: OrbitChoice, model: EphemerisModel, epoch: Epoch) -> Baseline:
    """A cached baseline of the selected orbit for a study at this epoch.

    It is the default baseline, which every command shares, if that covers the epoch and half a year
    more. Otherwise it is the baseline that `perilune baseline --epoch` builds, shortened only where
    the ephemeris files end.
    """
    orbit = choice.part(OrbitChoice)
    period_s = period_days(orbit) * DAY_S
    first, last = model.time_span()
    default_stop = _DEFAULT_TDB_S + _usual_revolutions(orbit) * period_s
    has_kernels = first < _DEFAULT_TDB_S - period_s and default_stop + period_s < last
    if has_kernels and _DEFAULT_TDB_S <= epoch.tdb_s <= default_stop - YEAR_DAYS * DAY_S / 2.0:
        return _at_default_epoch(orbit, model, 0)
    covered = (last - epoch.tdb_s) / period_s
    revolutions = min(_usual_revolutions(orbit), max(math.floor(covered) - 1, 1))
    return _load_or_build(orbit, model, revolutions, stamps=_stamps(model), tdb_s=epoch.tdb_s)


def _at_default_epoch(orbit: OrbitChoice, model: EphemerisModel, revolutions: int) -> Baseline:
    """The cached baseline from the default epoch, of the default length or `revolutions` if longer."""
    revolutions = max(revolutions, _usual_revolutions(orbit))
    return _load_or_build(orbit, model, revolutions, stamps=_stamps(model), tdb_s=_DEFAULT_TDB_S)


def _usual_revolutions(orbit: OrbitChoice) -> int:
    """The number of revolutions in a baseline of the default length."""
    is_l2_halo = orbit._is_resonant_halo and orbit.point == "L2"
    is_surely_nrho = is_l2_halo and period_days(orbit) < _SURELY_NRHO_BELOW_DAYS
    years = DEFAULT_YEARS if is_surely_nrho else default_years(named_orbit(orbit)[0])
    return math.ceil(years * YEAR_DAYS / period_days(orbit))


def _stamps(model: EphemerisModel) -> object:
    """The `_stamp` of each data file that the user has given to the model."""
    return tuple(_stamp(path) for name in FILE_FIELDS if (path := getattr(model, name)))


def data_used(model: EphemerisModel, baseline: Baseline | None = None) -> dict[str, Any]:
    """A result's record of its force model, the names of its data files, and its baseline."""
    forces = {key: value for key, value in asdict(model).items() if key not in FILE_FIELDS}
    used = {"ephemeris": model.ephemeris.spk_path.name, **forces}
    if model.degree:
        used["gravity"] = Path(model.gravity_file or datafiles.grgm1200a()).name
        used["orientation"] = model.ephemeris.orientation_path.name
    if baseline:
        used["baseline"] = f"{baseline.name}, from {baseline.trajectory.start}"
    return used


def _stamp(path: Any) -> tuple[int, int]:
    """A file's size and modification time, which make a cache's key change with the file."""
    read_head(path)  # raises an InputError if the file cannot be read
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


@lru_cache(maxsize=2)
def _read_baseline(
    path: Path, body: int | None, forces: ForceSettings, uses_covariance: bool, stamp: object
) -> tuple[Baseline, Notices]:
    """The baseline in a file, and the warnings that reading it gave.

    Only a conjunction screening uses a baseline's covariance. `stamp` serves only as a cache key.
    """
    from perilune.formats import files  # imported late, since most runs need no file reader

    with collecting() as notices:
        model = force_model(forces, files.model_recorded_in(path))
        baseline, contents = files.open_baseline(path, body, model)
        if contents and not uses_covariance:
            warn_of_covariance(path, contents, "a baseline is assumed to have no uncertainty")
        if contents and contents.model and forces.cr_area_mass is None:
            area = contents.model.cr_area_mass_m2_kg
            if not math.isclose(area, model.cr_area_mass_m2_kg):
                warn(
                    f"The Cr·A/m that {path} states is not used for a baseline; "
                    f"give --cr-area-mass {area:.6g} to use it"
                )
    return baseline, notices


@lru_cache(maxsize=2)
def _load_or_build(
    orbit: OrbitChoice, model: EphemerisModel, revolutions: int, stamps: object, tdb_s: float
) -> Baseline:
    """The baseline that starts near `tdb_s`, from the disk cache, or else built and saved there.

    `stamps` serves only as a cache key, which changes when one of the user's data files does.
    """
    # The key includes a digest of the source, so an upgrade never loads an older version's baseline.
    code = source_digest("compiler", "environment", "dynamics", "propagation", "orbits")
    recipe = repr((code, orbit, model, revolutions, stamps, tdb_s))
    prefix = "" if tdb_s == _DEFAULT_TDB_S else "epoch-"
    key = prefix + hashlib.sha256(recipe.encode()).hexdigest()[:16]
    folder = cache_folder("baselines")
    path = folder / f"{key}.flown" if folder else None
    if path and path.exists():
        if found := baseline_cache.load(path, model):
            return found
        _log.info("The cached baseline is damaged, and is built again")
    baseline = built_baseline(orbit, epoch=Epoch(tdb_s), revolutions=revolutions, model=model)
    if path:
        with suppress(OSError):
            baseline_cache.save(baseline, path)
            by_age = sorted(path.parent.glob("epoch-*.flown"), key=os.path.getmtime)
            for old in by_age[:-_EPOCHS_KEPT]:
                old.unlink()
    return baseline
