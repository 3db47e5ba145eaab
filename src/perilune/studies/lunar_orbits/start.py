"""The orbit whose life is studied."""

import math
from dataclasses import dataclass, replace

import numpy as np

from perilune.arrays import Floats, norm
from perilune.dynamics.ephemeris_model import EphemerisModel
from perilune.environment.constants import MOON_RADIUS_KM
from perilune.environment.elements import Elements
from perilune.environment.epoch import Epoch
from perilune.environment.identity import Identity
from perilune.environment.state import State
from perilune.environment.terrain import Terrain
from perilune.errors import InputError
from perilune.formats.files import open_source, state_of
from perilune.notices import warn
from perilune.orbits.conics import Conics
from perilune.orbits.impact import first_impact
from perilune.orbits.lifetime import GONE_KM, available_degree, needed_degree
from perilune.propagation.trajectory import Trajectory
from perilune.studies.common.ground import chosen_terrain
from perilune.studies.common.left_out import warn_of_covariance
from perilune.studies.common.reference import force_model, resolve_with_forces
from perilune.studies.common.settings import ForceSettings
from perilune.studies.lunar_orbits.settings import LifetimeSettings

_KEPLERIAN_KM = 30_000.0  # further out, the Earth matters too much for elements to tell
_EPOCH = "2028-01-01T00:00:00 TDB"
_ORBITER = Identity("ORBITER")


@dataclass(frozen=True, eq=False)
class Start:
    model: EphemerisModel
    terrain: Terrain
    tdb_s: float
    state: Floats  # Moon-centred J2000
    identity: Identity = _ORBITER
    mass_kg: float | None = None

    @classmethod
    def of(cls, settings: LifetimeSettings) -> "Start":
        model, terrain = force_model(settings), chosen_terrain(settings)
        if settings.from_file:
            # A degree that the file records does not count, since this study finds what is enough.
            forces = settings.part(ForceSettings).changed(degree=model.degree)
            contents, model = resolve_with_forces(
                open_source(settings.from_file, settings.body), forces, model
            )
            last = contents.trajectory.stop if contents.trajectory else None
            state = state_of(contents, settings.epoch or last).to(
                center="moon", frame="j2000", ephemeris=model.ephemeris
            )
            if contents.trajectory:
                _require_no_impact(contents.trajectory, state.epoch, terrain)
            if contents.burns_within(state.epoch, math.inf):
                warn("The file's maneuvers were not made; give a state from after them")
            warn_of_covariance(
                settings.from_file, contents, "the lifetime is that of the state alone"
            )
            mass_kg = contents.mass_at(state.epoch)
            start = cls(model, terrain, state.epoch.tdb_s, state.vector, contents.identity, mass_kg)
        else:
            start = cls(model, terrain, Epoch.parse(settings.epoch or _EPOCH).tdb_s, np.zeros(6))
            model.require(start.tdb_s)
            start = replace(start, state=start.from_elements(_stated(settings)))
        start._check()
        if settings.degree is None:
            needed = needed_degree(MOON_RADIUS_KM + start.altitudes_km[0])
            start = start.at_degree(max(model.degree, available_degree(model, needed)))
        return start

    def from_elements(self, elements: Elements) -> Floats:
        ephemeris = self.model.ephemeris
        state = State.from_elements(Epoch(self.tdb_s), elements, "moon", "moon-me", ephemeris)
        return state.to(frame="j2000", ephemeris=ephemeris).vector

    def at_degree(self, degree: int) -> "Start":
        return replace(self, model=replace(self.model, degree=degree))

    @property
    def elements(self) -> Elements:
        ephemeris = self.model.ephemeris
        return (
            State(Epoch(self.tdb_s), self.state)
            .to(frame="moon-me", ephemeris=ephemeris)
            .elements(ephemeris)
        )

    @property
    def altitudes_km(self) -> tuple[float, float]:
        """Of the osculating perilune and apolune."""
        conic = Conics.of(self.state[None])
        return float(conic.perilune_altitude_km[0]), float(
            conic.parameter[0] / (1.0 - conic.eccentricity[0])
        ) - MOON_RADIUS_KM

    def require_an_ellipse(self) -> None:
        if not 0.0 < self.altitudes_km[1] < 2.0 * _KEPLERIAN_KM:
            raise InputError(
                "this orbit is too far out to be frozen or held by its elements; use 'perilune maintain'"
            )

    def _check(self) -> None:
        place = (
            State(Epoch(self.tdb_s), self.state)
            .to(frame="moon-me", ephemeris=self.model.ephemeris)
            .position_km
        )
        if (
            depth_km := MOON_RADIUS_KM + self.terrain.elevation_below_km(place) - norm(place)
        ) > 0.0:
            raise InputError(
                f"the orbit starts {depth_km:.4g} km under the ground; raise it, and note that a semi-major "
                "axis counts from the Moon's centre"
            )
        unbound = Conics.of(self.state[None]).eccentricity[0] >= 1.0
        if norm(place) >= GONE_KM or (unbound and norm(place) < _KEPLERIAN_KM):
            raise InputError(
                f"that state, {norm(place):,.0f} km from the Moon, is on no orbit about it, and escapes; "
                "check its centre, or follow it with 'perilune propagate'"
            )


def _require_no_impact(path: Trajectory, epoch: Epoch, terrain: Terrain) -> None:
    """A state from after a trajectory has passed through the ground is no orbiter's."""
    if epoch > path.start and (
        impact := first_impact(path._within(path.start.tdb_s, epoch.tdb_s), terrain)
    ):
        raise InputError(f"the file's trajectory {impact.description}; give an --epoch before that")


def _stated(settings: LifetimeSettings) -> Elements:
    axis, e = settings.semi_major_axis_km, settings.eccentricity
    if axis is None:
        low = settings.altitude_km
        high = low if settings.apolune_altitude_km is None else settings.apolune_altitude_km
        axis = MOON_RADIUS_KM + (low + high) / 2.0
        e = (high - low) / max(2.0 * axis, 1.0)
    if (altitude_km := axis * (1.0 - e) - MOON_RADIUS_KM) < -10.0:
        raise InputError(
            f"those elements put the perilune {-altitude_km:,.0f} km inside the Moon, whose radius is "
            f"{MOON_RADIUS_KM} km; raise it"
        )
    return Elements(
        axis,
        e,
        settings.inclination_deg,
        settings.node_deg,
        settings.perilune_argument_deg,
        settings.ta,
    )
