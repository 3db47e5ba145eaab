"""Reads the trajectories of a rendezvous's vehicle and target, and finds its time window.

The vehicle is the spacecraft that maneuvers, and the target is the one that it meets. The baseline, which
is the reference trajectory of the selected orbit, is the default target. A floor is the minimum altitude
that the transfer must keep above a body.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import DAY_S
from perilune.environment.epoch import Epoch
from perilune.errors import InputError
from perilune.formats.source import Contents
from perilune.orbits.baseline import Baseline
from perilune.orbits.impact import until_impact
from perilune.propagation.single import propagate
from perilune.propagation.status import Status
from perilune.propagation.trajectory import Trajectory
from perilune.studies.common.spacecraft import open_spacecraft, predicted
from perilune.studies.transfer import floors
from perilune.studies.transfer.settings import TransferBetweenSettings, TransferForces
from perilune.targeting.constraints import Body
from perilune.targeting.solution import END_COAST_S

# The vehicle coasts this long before its earliest burn, so that the exported file begins before that
# burn.
FIRST_COAST_S = 10.0
_MIN_VEHICLE_SPAN_S = 3.0 * FIRST_COAST_S  # leaves time for that coast and for a departure
_SHORTEST_TRANSFER_S = 600.0  # the vehicle departs at least this long before the window closes
_MAX_SPEED_KM_S = 100.0  # a transfer that would need more must come from an error in the input
_MIN_TARGET_SPAN_S = 1500.0  # leaves time for the shortest transfer, and for the coast after it
_EPOCH_TOLERANCE_S = 1e-3  # epochs are printed to the millisecond


@dataclass(frozen=True, eq=False)
class Endpoints:
    """The trajectories of the vehicle (`origin`) and the target, and the window for the transfer.

    The window runs from `opens` to `closes`, in TDB seconds. Each trajectory is cut to start no earlier
    than the window, and to stop at its first impact.
    """

    origin: Trajectory
    target: Trajectory
    opens: float
    closes: float

    @cached_property
    def min_altitude_km(self) -> float:
        """The minimum lunar altitude of the vehicle and the target in the window."""
        return min(floors.min_altitude_km(path) for path in self._in_window)

    @cached_property
    def advised_floor_km(self) -> int:
        """A value of --flyby-altitude-km that leaves room below both trajectories."""
        return min(floors.advised_floor_km(path) for path in self._in_window)

    def are_low_orbits(self, floor_km: float) -> bool:
        """Whether both orbit the Moon, dip below this altitude, and never rise far above it."""
        return all(floors.is_low_orbit(path, floor_km) for path in self._in_window)

    @property
    def _in_window(self) -> tuple[Trajectory, Trajectory]:
        return self.origin, self.target._within(self.opens, self.closes)

    def last_departure(self, floors_km: Mapping[Body, float]) -> float:
        """The latest epoch of departure, in TDB seconds.

        The vehicle must depart before it descends below a floor, unless it waits in a low lunar orbit.
        """
        last = min(self.closes - _SHORTEST_TRANSFER_S, self.origin.stop.tdb_s - FIRST_COAST_S)
        for body, floor_km in floors_km.items():
            if not (body == "moon" and floors.is_low_orbit(self.origin, floor_km)):
                last = min(last, floors.first_descent(self.origin, body, floor_km) - 1.0)
        return max(last, self.opens + FIRST_COAST_S)


def read_endpoints(
    settings: TransferBetweenSettings,
    name: str,
    vehicle: Contents,
    model: EphemerisModel,
    baseline: Baseline | None,
    warnings: list[str],
) -> Endpoints:
    """Read the target, and propagate it and the vehicle over the window.

    `name`, `vehicle` and `model` are the vehicle's name in messages, its file and its force model.
    `baseline` is the target if the settings name no file. Warnings are appended to `warnings`.
    """
    if settings.to:
        # The flag for Cr·A/m applies to the vehicle alone. The target's comes from its own file.
        forces = settings.part(TransferForces).changed(cr_area_mass=None)
        base = replace(model, cr_area_mass_m2_kg=EphemerisModel().cr_area_mass_m2_kg)
        target_name, target_file, target_model = open_spacecraft(
            settings.to, settings.body, forces, base
        )
    else:
        assert baseline is not None
        path = baseline.trajectory
        target_name = "the baseline"
        target_file = Contents(path.state_at(path.start), path)
        target_model = model
    vehicle_start = vehicle.state.epoch
    opens = (
        Epoch.parse(settings.depart)
        if settings.depart
        else max(vehicle_start, target_file.state.epoch)
    )
    if opens.seconds_since(vehicle_start) < -_EPOCH_TOLERANCE_S:
        raise InputError(f"--depart is before {name} begins, at {vehicle_start}; give a later one")
    opens = max(opens, vehicle_start)
    closes = opens.plus(days=settings.max_days)
    if target_file.state.epoch >= closes:
        raise InputError(
            f"{target_name} begins at {target_file.state.epoch}, more than --max-days after the "
            "earliest departure; give a --depart from that epoch on, or leave --depart out"
        )
    origin = predicted(name, vehicle, model, closes.tdb_s).trajectory
    if origin.status == Status.COMPLETED and origin.stop < closes.plus(seconds=-1.0):
        origin = _extended(origin, closes, model)
        warnings.append(
            f"{name} ends less than --max-days after the earliest departure, so it is propagated "
            "on from its last state."
        )
    stop = closes.tdb_s + settings.drift_days * DAY_S
    target = predicted(target_name, target_file, target_model, stop).trajectory
    common_start = max(vehicle_start, target_file.state.epoch)
    origin = _usable_part(name, origin, common_start, opens, closes.tdb_s, _MIN_VEHICLE_SPAN_S)
    target = _usable_part(target_name, target, common_start, opens, stop, _MIN_TARGET_SPAN_S)
    # The exported trajectory coasts on after the arrival, and must end before the target's impact.
    last_arrival = target.stop.plus(
        seconds=0.0 if target.status == Status.COMPLETED else -END_COAST_S - 1.0
    )
    if last_arrival < closes:
        warnings.append(
            f"The target's trajectory {_ending(target)} at {target.stop}, so the transfer must "
            "arrive before then."
        )
    closes = min(closes, last_arrival)
    distance_km = math.dist(origin.states(opens.tdb_s)[:3], target.states(closes.tdb_s)[:3])
    speed = distance_km / closes.seconds_since(opens)
    if speed > _MAX_SPEED_KM_S:
        raise InputError(
            f"{name} is {distance_km:,.0f} km from {target_name}, which would take "
            f"{speed:,.0f} km/s to cover in time; check the files' centres and units, and --max-days"
        )
    return Endpoints(origin, target, opens.tdb_s, closes.tdb_s)


def _usable_part(
    name: str, path: Trajectory, common_start: Epoch, opens: Epoch, stop: float, min_span_s: float
) -> Trajectory:
    """The trajectory from `opens` to `stop` or its first impact, which must last `min_span_s`.

    `common_start` is the later of the vehicle's and the target's first epochs, which an error may advise.
    """
    if path.stop.tdb_s > stop:
        path = replace(path._within(path.start.tdb_s, stop), status=Status.COMPLETED)
    path = until_impact(path)[0]
    if path.stop.seconds_since(opens) < min_span_s:
        remedy = "check the states and epochs of the vehicle and the target, or give another file"
        if path.stop.seconds_since(common_start) > _MIN_TARGET_SPAN_S:
            remedy = f"give an earlier --depart, such as {common_start}, or another file"
        raise InputError(
            f"{name} {_ending(path)} at {path.stop}, too soon for a transfer that starts at "
            f"{opens}; {remedy}"
        )
    return path._within(opens.tdb_s, stop)


def _ending(path: Trajectory) -> str:
    """How the trajectory stops, as a verb phrase such as "ends" or "hit the Moon"."""
    return "ends" if path.status == Status.COMPLETED else path.status.message


def _extended(path: Trajectory, stop: Epoch, model: EphemerisModel) -> Trajectory:
    rest = propagate(path.state_at(path.stop), stop.seconds_since(path.stop) / DAY_S, model)
    return replace(rest, segments=path.segments + rest.segments)
