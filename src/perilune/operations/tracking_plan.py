"""The ground-station passes of a simulation, which all of its trials share.

A `TrackingSchedule` says how often and for how long the spacecraft is tracked. A `TrackingPlan` turns
that into measurement times and stations. It represents each pass by a few normal points, each of which is
one measurement that carries the weight of many. Times are in seconds past J2000 TDB.
"""

from dataclasses import dataclass, replace

import numpy as np

from perilune.arrays import Floats, Ints
from perilune.environment.constants import GM_MOON_KM3_S2, HOUR_S
from perilune.environment.elements import true_anomaly_deg
from perilune.environment.ephemeris import Ephemeris
from perilune.estimation.schedule import assign_stations, chosen_stations
from perilune.estimation.settings import TrackingSchedule
from perilune.estimation.signals import StateFunction
from perilune.estimation.stations import StationStates
from perilune.notices import collecting
from perilune.propagation.trajectory import Trajectory

# A pass's measurements are compressed into this many normal points, at the Gauss-Legendre nodes.
# Their weighted information then approximates that of the whole pass, at a fraction of the cost.
_NORMAL_POINTS_PER_PASS = 4
_BISECTIONS = 16  # These locate a burn to 9 s in a revolution of 6.6 days, which suits a schedule.


def burn_times(path: Trajectory, anomaly_deg: float) -> Floats:
    """When a path reaches a true anomaly between each perilune and the next, by bisection."""
    early, late = path.perilunes.tdb_s[:-1], path.perilunes.tdb_s[1:]
    for _ in range(_BISECTIONS):
        middle = (early + late) / 2.0
        is_before = true_anomaly_deg(path.states(middle), GM_MOON_KM3_S2) % 360.0 < anomaly_deg
        early, late = np.where(is_before, middle, early), np.where(is_before, late, middle)
    return early


@dataclass(frozen=True, eq=False)
class TrackingPlan:
    """The normal points of all passes, in order of time. Each is one range and one range rate."""

    schedule: TrackingSchedule
    sites: StationStates  # the time of each normal point, and where its station then is
    station: Ints  # the index of each normal point's station
    counts: Floats  # how many raw measurements each normal point stands for
    stations: int  # the number of stations

    @classmethod
    def of(
        cls,
        schedule: TrackingSchedule,
        path: StateFunction,
        ephemeris: Ephemeris,
        span: tuple[float, float],
        burns: Floats,
        perilunes: Floats,
    ) -> "TrackingPlan":
        """The passes of a spacecraft expected on `path`, with its burns and perilunes at these times.

        `path` gives the expected states at any times. The passes lie within `span`, and are placed
        relative to the perilunes or to the data cut-offs before the burns. A point with no station in
        view is dropped.
        """
        stations = chosen_stations(schedule)
        anchor_times = (
            perilunes
            if schedule.pass_placement == "perilune"
            else np.sort(burns) - schedule.cutoff_hours * HOUR_S
        )
        if len(anchor_times) == 1:
            anchor_times = np.append(anchor_times, anchor_times + span[1] - span[0])
        nodes, weights = np.polynomial.legendre.leggauss(_NORMAL_POINTS_PER_PASS)
        pass_s = schedule.pass_hours * HOUR_S
        offsets_s = (nodes + 1.0) * pass_s / 2.0
        # Warnings about the Earth's orientation are dropped, since truth and filter share its errors.
        with collecting():
            times, station = assign_stations(
                schedule, stations, path, ephemeris, span, anchor_times, offsets_s
            )
            counts = np.broadcast_to(
                weights / 2.0 * max(pass_s / schedule.interval_s, 1.0), times.shape
            )
            visible = station >= 0
            sites = StationStates.of(stations, station[visible], times[visible])
        return cls(
            schedule=schedule,
            sites=sites,
            station=station[visible],
            counts=counts[visible],
            stations=len(stations),
        )

    def replaced(self, other: "TrackingPlan", span: tuple[float, float]) -> "TrackingPlan":
        """This plan with its passes within `span` replaced by those of another plan."""
        kept = (self.sites.tdb_s < span[0]) | (self.sites.tdb_s > span[1])
        sites = StationStates.join([self.sites.take(kept), other.sites])
        order = np.argsort(sites.tdb_s, kind="stable")
        return replace(
            self,
            sites=sites.take(order),
            station=np.concatenate([self.station[kept], other.station])[order],
            counts=np.concatenate([self.counts[kept], other.counts])[order],
        )

    @property
    def hours(self) -> float:
        """The total time for which a station tracks the spacecraft."""
        return float(self.counts.sum()) * min(
            self.schedule.interval_s / HOUR_S, self.schedule.pass_hours
        )
