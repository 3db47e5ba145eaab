"""The force model and the baseline that a study's settings stand for."""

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
from perilune.orbits.baseline import Baseline
from perilune.orbits.design import (
    build_baseline,
    default_years,
    lowest,
    parent_orbit,
    require_flyable,
)
from perilune.orbits.families import Family
from perilune.orbits.names import DEFAULT_EPOCH, DEFAULT_YEARS, parse_resonance
from perilune.orbits.periodic import PeriodicOrbit
from perilune.orbits.places import is_nrho
from perilune.storage import cache_folder, read_head
from perilune.studies.common import baseline_cache
from perilune.studies.common.left_out import warn_of_covariance
from perilune.studies.common.settings import BaselineChoice, ForceSettings, OrbitChoice

_log = logging.getLogger(__name__)
_DEFAULT_TDB_S = Epoch.parse(DEFAULT_EPOCH).tdb_s
_EPOCHS_KEPT = 6  # cached baselines of other epochs, at 47 MB each


def force_model(settings: ForceSettings, base: EphemerisModel | None = None) -> EphemerisModel:
    """`base`, or the default model, with whatever the settings state."""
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
    """A file's contents and its forces.

    The settings prevail over the model that the file records, or else over `base` with the file's
    Cr A/m.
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
    flags = [
        _flag(key, value) for key, value in asdict(model).items() if value != getattr(usual, key)
    ]
    if any(flags):
        warn(
            f"{name or 'The object'} is propagated with the forces that its file records: "
            f"{' '.join(filter(None, flags))}"
        )


def _flag(key: str, value: object) -> str:
    """The flag that sets a field of the force model; a default data file has none."""
    flag = key.replace("_", "-")
    if isinstance(value, bool):
        return f"--{flag}" if value else f"--no-{flag}"
    return "" if value is None else f"--{flag} {value}"


def force_settings(model: EphemerisModel) -> dict[str, Any]:
    """The settings that stand for a model."""
    values = {name: value for name, value in asdict(model).items() if value is not None}
    values["cr_area_mass"] = values.pop("cr_area_mass_m2_kg")
    return values


def chosen_baseline(
    choice: BaselineChoice, given: Baseline | None, revolutions: int = 0
) -> Baseline:
    """The given baseline, else the named file, else a default one that is long enough."""
    if given is not None:
        if not isinstance(given, Baseline):
            raise InputError(
                "baseline must be a Baseline; use load_baseline(path) or Baseline(trajectory)"
            )
        return given
    forces = choice.part(ForceSettings) if isinstance(choice, ForceSettings) else ForceSettings()
    if choice.baseline is None:
        return _cached(choice.part(OrbitChoice), force_model(forces), revolutions)
    is_screened = bool(getattr(choice, "debris", None))
    baseline, notices = _loaded(
        choice.baseline, choice.body, forces, is_screened, _stamp(choice.baseline)
    )
    repeat(notices)
    return baseline


def default_baseline(model: EphemerisModel | None = None, revolutions: int = 0) -> Baseline:
    """The eclipse-free southern 9:2 NRHO from 2025-12-29, built once and kept in the cache.

    It spans 15 years, or more if that is too few `revolutions`.
    """
    return _cached(OrbitChoice(), model or EphemerisModel(), revolutions)


def vehicle_on(baseline: Baseline, visitor: str) -> Identity:
    """The object that a baseline is of. On the Gateway's, the vehicle is another, named `visitor`."""
    return Identity(visitor) if baseline._identity.name == GATEWAY.name else baseline._identity


def chosen_orbit(choice: BaselineChoice, baseline: Baseline | None = None) -> PeriodicOrbit:
    """The CR3BP orbit of the given baseline, of the named one, or else the one that is picked."""
    if baseline or choice.baseline:
        return parent_orbit(chosen_baseline(choice, baseline))
    return named_orbit(choice.part(OrbitChoice))[0]


def departing_orbit(choice: BaselineChoice, baseline: Baseline | None) -> PeriodicOrbit:
    """`chosen_orbit`, for a study of what leaves it."""
    orbit = chosen_orbit(choice, baseline)
    if not is_nrho(orbit) and orbit.stability_index < 1.01:
        warn(
            "This orbit is stable, so a small push stays on it. What counts as departed may only have "
            "drifted in phase, and will come back"
        )
    return orbit


@lru_cache(maxsize=8)
def named_orbit(choice: OrbitChoice) -> tuple[PeriodicOrbit, str]:
    family = Family(choice.family, choice.point, choice.branch, ratio=choice.ratio)
    orbit = lowest(family, choice.member, **choice._selector(choice.resonance))
    name = (
        f"{orbit.period_days:.4g}-day {family}"
        if choice._picked_by
        else f"{choice.resonance} {family}"
    )
    require_flyable(orbit, name)
    return orbit, name


def built_baseline(choice: OrbitChoice, **options: Any) -> Baseline:
    if choice._is_resonant_halo:
        picks = {key: getattr(choice, key) for key in ("resonance", "point", "branch", "member")}
        return build_baseline(**picks, **options)
    orbit, name = named_orbit(choice.part(OrbitChoice))
    return build_baseline(orbit=orbit, name=name, **options)


def period_days(choice: OrbitChoice) -> float:
    """Without tracing the family, if that can be spared."""
    if choice._picked_by:
        return choice.period_days or named_orbit(choice.part(OrbitChoice))[0].period_days
    cycle, months = parse_resonance(choice.resonance)
    return months / cycle * SYNODIC_MONTH_DAYS


def baseline_of_epoch(choice: OrbitChoice, model: EphemerisModel, epoch: Epoch) -> Baseline:
    """The default baseline, which every command shares, if it lasts half a year beyond the epoch.

    For another epoch it is that of `perilune baseline --epoch`, cut short only where the kernels end.
    """
    orbit = choice.part(OrbitChoice)
    period_s, (first, last) = period_days(orbit) * DAY_S, model.time_span()
    default_stop = _DEFAULT_TDB_S + _usual_revolutions(orbit) * period_s
    has_kernels = first < _DEFAULT_TDB_S - period_s and default_stop + period_s < last
    if has_kernels and _DEFAULT_TDB_S <= epoch.tdb_s <= default_stop - YEAR_DAYS * DAY_S / 2.0:
        return _cached(orbit, model, 0)
    covered = (last - epoch.tdb_s) / period_s
    revolutions = min(_usual_revolutions(orbit), max(math.floor(covered) - 1, 1))
    return _default(orbit, model, revolutions, _stamps(model), epoch.tdb_s)


def _cached(orbit: OrbitChoice, model: EphemerisModel, revolutions: int) -> Baseline:
    revolutions = max(revolutions, _usual_revolutions(orbit))
    return _default(orbit, model, revolutions, _stamps(model), _DEFAULT_TDB_S)


def _usual_revolutions(orbit: OrbitChoice) -> int:
    known = orbit._is_resonant_halo and orbit.point == "L2" and period_days(orbit) < 8.0
    years = DEFAULT_YEARS if known else default_years(named_orbit(orbit)[0])
    return math.ceil(years * YEAR_DAYS / period_days(orbit))


def _stamps(model: EphemerisModel) -> object:
    return tuple(_stamp(path) for name in FILE_FIELDS if (path := getattr(model, name)))


def data_used(model: EphemerisModel, baseline: Baseline | None = None) -> dict[str, Any]:
    """The force model, with its data files by name."""
    forces = {key: value for key, value in asdict(model).items() if key not in FILE_FIELDS}
    used = {"ephemeris": model.ephemeris.spk_path.name, **forces}
    if model.degree:
        used["gravity"] = Path(model.gravity_file or datafiles.grgm1200a()).name
        used["orientation"] = model.ephemeris.orientation_path.name
    if baseline:
        used["baseline"] = f"{baseline.name}, from {baseline.trajectory.start}"
    return used


def _stamp(path: Any) -> tuple[int, int]:
    read_head(path)
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


@lru_cache(maxsize=2)
def _loaded(
    path: Path, body: int | None, forces: ForceSettings, is_screened: bool, _: object
) -> tuple[Baseline, Notices]:
    """With the warnings of its reading. Only a screening for debris uses a baseline's covariance."""
    from perilune.formats import files  # all the readers, which most runs do not need

    with collecting() as notices:
        model = force_model(forces, files.model_recorded_in(path))
        baseline, contents = files.open_baseline(path, body, model)
        if contents and not is_screened:
            warn_of_covariance(path, contents, "a baseline counts as exact")
        if contents and contents.model and forces.cr_area_mass is None:
            area = contents.model.cr_area_mass_m2_kg
            if not math.isclose(area, model.cr_area_mass_m2_kg):
                warn(
                    f"The Cr·A/m that {path} states is not used for a baseline; "
                    f"give --cr-area-mass {area:.6g} to use it"
                )
    return baseline, notices


@lru_cache(maxsize=2)
def _default(
    orbit: OrbitChoice, model: EphemerisModel, revolutions: int, stamps: object, tdb_s: float
) -> Baseline:
    # The code is part of the name, so that an upgrade never meets an older version's baseline.
    code = source_digest("compiler", "environment", "dynamics", "propagation", "orbits")
    recipe = repr((code, orbit, model, revolutions, stamps, tdb_s))
    prefix = "" if tdb_s == _DEFAULT_TDB_S else "epoch-"
    key = prefix + hashlib.sha256(recipe.encode()).hexdigest()[:16]
    folder = cache_folder("baselines")
    path = folder / f"{key}.flown" if folder else None
    if path and path.exists():
        if found := baseline_cache.kept(path, model):
            return found
        _log.info("The cached baseline is damaged, and is built again")
    baseline = built_baseline(orbit, epoch=Epoch(tdb_s), revolutions=revolutions, model=model)
    if path:
        with suppress(OSError):
            baseline_cache.keep(baseline, path)
            by_age = sorted(path.parent.glob("epoch-*.flown"), key=os.path.getmtime)
            for old in by_age[:-_EPOCHS_KEPT]:
                old.unlink()
    return baseline
