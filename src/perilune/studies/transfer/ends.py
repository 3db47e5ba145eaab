"""The two trajectories of a rendezvous, and the times between which it may leave and arrive."""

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

NOTICE_S = 10.0  # the first burn is this long after the start, so that the file begins before it
_SHORTEST_TRANSFER_S = 600.0
_FASTEST_KM_S = 100.0  # no spacecraft crosses cislunar space faster
_LEAST_TARGET_S = 1500.0  # leaves time for the shortest transfer, and for the coast after it


@dataclass(frozen=True, eq=False)
class Ends:
    """Each trajectory starts at `opens`, and stops at its first impact. Times are TDB seconds."""

    origin: Trajectory
    target: Trajectory
    opens: float
    closes: float

    @cached_property
    def lowest_km(self) -> float:
        """The least lunar altitude of either."""
        return min(floors.lowest_km(path) for path in self._until_closed)

    @cached_property
    def floor_below(self) -> int:
        return min(floors.floor_below(path) for path in self._until_closed)

    def orbit_under(self, floor_km: float) -> bool:
        """Whether both circle the Moon below this altitude, or across it."""
        return all(floors.is_low_orbit(path, floor_km) for path in self._until_closed)

    @property
    def _until_closed(self) -> tuple[Trajectory, Trajectory]:
        return self.origin, self.target._within(self.opens, self.closes)

    def last_departure(self, floors_km: Mapping[Body, float]) -> float:
        """The vehicle leaves before it descends under a floor, unless it waits in a low orbit."""
        last = min(self.closes - _SHORTEST_TRANSFER_S, self.origin.stop.tdb_s - NOTICE_S)
        for body, floor_km in floors_km.items():
            if not (body == "moon" and floors.is_low_orbit(self.origin, floor_km)):
                last = min(last, floors.first_descent(self.origin, body, floor_km) - 1.0)
        return max(last, self.opens + NOTICE_S)


def open_ends(
    settings: TransferBetweenSettings,
    name: str,
    vehicle: Contents,
    model: EphemerisModel,
    baseline: Baseline | None,
    warnings: list[str],
) -> Ends:
    if settings.to:
        # Cr·A/m is the vehicle's flag; the target has its file's.
        forces = settings.part(TransferForces).changed(cr_area_mass=None)
        base = replace(model, cr_area_mass_m2_kg=EphemerisModel().cr_area_mass_m2_kg)
        other, contents, its_model = open_spacecraft(settings.to, settings.body, forces, base)
    else:
        assert baseline is not None
        path = baseline.trajectory
        other, contents, its_model = (
            "the baseline",
            Contents(path.state_at(path.start), path),
            model,
        )
    begun = vehicle.state.epoch
    opens = Epoch.parse(settings.depart) if settings.depart else max(begun, contents.state.epoch)
    if opens.seconds_since(begun) < -1e-3:
        raise InputError(f"--depart is before {name} begins, at {begun}; give a later one")
    opens = max(opens, begun)
    closes = opens.plus(days=settings.max_days)
    if contents.state.epoch >= closes:
        raise InputError(
            f"{other} begins at {contents.state.epoch}, after the time limit; "
            "give a --depart from then on, or leave it out"
        )
    origin = predicted(name, vehicle, model, closes.tdb_s).trajectory
    if origin.status == Status.COMPLETED and origin.stop < closes.plus(seconds=-1.0):
        origin = _carried_on(origin, closes, model)
        warnings.append(f"{name} ends before the time limit, and is flown on from its last state.")
    stop = closes.tdb_s + settings.drift_days * DAY_S
    target = predicted(other, contents, its_model, stop).trajectory
    both_begun = max(begun, contents.state.epoch)
    origin = _usable(name, origin, both_begun, opens, closes.tdb_s, 3.0 * NOTICE_S)
    target = _usable(other, target, both_begun, opens, stop, _LEAST_TARGET_S)
    # The exported trajectory follows the target for a while, which must not take it to the ground.
    last_arrival = target.stop.plus(
        seconds=0.0 if target.status == Status.COMPLETED else -END_COAST_S - 1.0
    )
    if last_arrival < closes:
        warnings.append(
            f"The target {_ending(target)} at {target.stop}, so the transfer arrives before then."
        )
    closes = min(closes, last_arrival)
    apart_km = math.dist(origin.states(opens.tdb_s)[:3], target.states(closes.tdb_s)[:3])
    if (speed := apart_km / closes.seconds_since(opens)) > _FASTEST_KM_S:
        raise InputError(
            f"{name} is {apart_km:,.0f} km from {other}, which would take {speed:,.0f} km/s to cover "
            "in time; check the files' centres and units, and --max-days"
        )
    return Ends(origin, target, opens.tdb_s, closes.tdb_s)


def _usable(
    name: str, path: Trajectory, both_begun: Epoch, opens: Epoch, stop: float, least_s: float
) -> Trajectory:
    """From `opens` to `stop` or to its first impact, which must leave `least_s` for the transfer."""
    if path.stop.tdb_s > stop:
        path = replace(path._within(path.start.tdb_s, stop), status=Status.COMPLETED)
    path = until_impact(path)[0]
    if path.stop.seconds_since(opens) < least_s:
        remedy = "check the states and epochs of both ends, or give another file"
        if path.stop.seconds_since(both_begun) > _LEAST_TARGET_S:
            remedy = f"give an earlier --depart, such as {both_begun}, or another file"
        raise InputError(
            f"{name} {_ending(path)} at {path.stop}, too soon for a transfer from {opens}; {remedy}"
        )
    return path._within(opens.tdb_s, stop)


def _ending(path: Trajectory) -> str:
    return "ends" if path.status == Status.COMPLETED else path.status.message


def _carried_on(path: Trajectory, stop: Epoch, model: EphemerisModel) -> Trajectory:
    rest = propagate(path.state_at(path.stop), stop.seconds_since(path.stop) / DAY_S, model)
    return replace(rest, segments=path.segments + rest.segments)
