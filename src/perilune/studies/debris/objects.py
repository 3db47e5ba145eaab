"""The debris object that a study's settings name."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.errors import InputError
from perilune.formats.files import open_source
from perilune.formats.source import Covariance
from perilune.orbits.baseline import Baseline
from perilune.propagation.single import propagate
from perilune.propagation.trajectory import Trajectory
from perilune.studies.debris.approaches import shared_times
from perilune.studies.debris.settings import DebrisChoice


@dataclass(frozen=True, eq=False)
class Debris:
    name: str
    trajectory: Trajectory
    model: EphemerisModel
    covariances: Callable[[], list[Covariance]]


def load_debris(choice: DebrisChoice, model: EphemerisModel, baseline: Baseline) -> Debris:
    """The object's path: as its file has it, or flown from its one state in the Gateway's model."""
    assert choice.debris is not None
    source = open_source(choice.debris, choice.debris_body)
    contents = source.resolve(model.ephemeris)
    area = (contents.model or model).cr_area_mass_m2_kg
    stated = choice.debris_cr_area_mass
    model = replace(model, cr_area_mass_m2_kg=area if stated is None else stated)
    path = contents.trajectory
    if path is None:
        burns = contents.burns_within(contents.state.epoch, choice.debris_days)
        path = propagate(contents.state, choice.debris_days, model, burns=burns)
    times = shared_times(baseline.trajectory, path)
    if times.size and np.abs(path.states(times) - baseline.trajectory.states(times)).max() < 0.01:
        raise InputError(
            f"{choice.debris} is the baseline itself; give the other object to --debris"
        )
    if not times.size:
        raise InputError(
            f"the object's path ({path.start} to {path.stop}) shares no time with the baseline "
            f"({baseline.trajectory.start} to {baseline.trajectory.stop}); use a baseline that covers it"
        )
    return Debris(
        source.description.object or choice.debris.name, path, model, contents.covariances
    )
