"""The initial state and force model of a lifetime study, from orbital elements or from a file."""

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
from perilune.orbits.lifetime import ESCAPE_RADIUS_KM, available_degree, needed_degree
from perilune.propagation.trajectory import Trajectory
from perilune.studies.common.ground import chosen_terrain
from perilune.studies.common.reference import force_model, resolve_with_forces
from perilune.studies.common.settings import ForceSettings
from perilune.studies.common.unused_input import warn_of_covariance
from perilune.studies.lunar_orbits.settings import LifetimeSettings

# Beyond this radius, the Earth's gravity is so strong that osculating elements do not tell whether
# an orbit stays near the Moon.
_MAX_KEPLERIAN_RADIUS_KM = 30_000.0
# Frozen orbits and station-keeping are designed with osculating elements, so their apolune is limited.
# The limit keeps the semi-major axis from much exceeding the radius above.
_MAX_APOLUNE_ALTITUDE_KM = 2.0 * _MAX_KEPLERIAN_RADIUS_KM
_MIN_PERILUNE_ALTITUDE_KM = -10.0  # a lower perilune is under all terrain, and surely a mistake
_DEFAULT_EPOCH = "2028-01-01T00:00:00 TDB"
_ORBITER = Identity("ORBITER")


@dataclass(frozen=True, eq=False)
class InitialOrbit:
    """A spacecraft's initial state, with the force model and the terrain for propagating it."""

    model: EphemerisModel
    terrain: Terrain
    tdb_s: float
    state: Floats  # (6,): Moon-centred J2000, in km and km/s
    identity: Identity = _ORBITER
    mass_kg: float | None = None

    @classmethod
    def of(cls, settings: LifetimeSettings) -> "InitialOrbit":
        """The orbit that the settings give. If they give no gravity degree, its perilune decides one."""
        model = force_model(settings)
        terrain = chosen_terrain(settings)
        if settings.from_file:
            # A degree that the file records is ignored, since this study finds the degree it needs.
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
                warn(
                    "The file's maneuvers after the initial epoch are ignored; for the lifetime "
                    "of the final orbit, give a state from after the last maneuver"
                )
            warn_of_covariance(
                settings.from_file, contents, "the lifetime is that of the nominal state alone"
            )
            orbit = cls(
                model=model,
                terrain=terrain,
                tdb_s=state.epoch.tdb_s,
                state=state.vector,
                identity=contents.identity,
                mass_kg=contents.mass_at(state.epoch),
            )
        else:
            tdb_s = Epoch.parse(settings.epoch or _DEFAULT_EPOCH).tdb_s
            model.require(tdb_s)
            orbit = cls(model=model, terrain=terrain, tdb_s=tdb_s, state=np.zeros(6))
            orbit = replace(orbit, state=orbit.state_from(_requested_elements(settings)))
        orbit._require_a_lunar_orbit()
        if settings.degree is None:
            needed = needed_degree(MOON_RADIUS_KM + orbit.altitudes_km[0])
            orbit = orbit.at_degree(max(model.degree, available_degree(model, needed)))
        return orbit

    def state_from(self, elements: Elements) -> Floats:
        """The J2000 state of elements that refer to the Moon's Mean Earth axes at the initial epoch."""
        ephemeris = self.model.ephemeris
        state = State.from_elements(
            Epoch(self.tdb_s), elements, center="moon", frame="moon-me", ephemeris=ephemeris
        )
        return state.to(frame="j2000", ephemeris=ephemeris).vector

    def at_degree(self, degree: int) -> "InitialOrbit":
        return replace(self, model=replace(self.model, degree=degree))

    @property
    def elements(self) -> Elements:
        """The osculating elements, referred to the Moon's Mean Earth axes at the initial epoch."""
        return self._moon_fixed().elements(self.model.ephemeris)

    @property
    def altitudes_km(self) -> tuple[float, float]:
        """The altitudes of the osculating perilune and apolune, above the mean sphere."""
        conic = Conics.of(self.state[None])
        apolune_radius_km = float(conic.parameter[0] / (1.0 - conic.eccentricity[0]))
        return float(conic.perilune_altitude_km[0]), apolune_radius_km - MOON_RADIUS_KM

    def require_an_ellipse(self) -> None:
        if not 0.0 < self.altitudes_km[1] < _MAX_APOLUNE_ALTITUDE_KM:
            raise InputError(
                "--frozen and --min-altitude-km need an elliptical orbit with an apolune altitude "
                f"under {_MAX_APOLUNE_ALTITUDE_KM:,.0f} km; for the station-keeping of a halo orbit, "
                "use 'perilune maintain'"
            )

    def _moon_fixed(self) -> State:
        state = State(Epoch(self.tdb_s), self.state)
        return state.to(frame="moon-me", ephemeris=self.model.ephemeris)

    def _require_a_lunar_orbit(self) -> None:
        position_km = self._moon_fixed().position_km
        radius_km = norm(position_km)
        depth_km = MOON_RADIUS_KM + self.terrain.elevation_below_km(position_km) - radius_km
        if depth_km > 0.0:
            raise InputError(
                f"the orbit starts {depth_km:.4g} km under the ground; raise it, and note that a "
                "semi-major axis is measured from the Moon's centre"
            )
        unbound = Conics.of(self.state[None]).eccentricity[0] >= 1.0
        if radius_km >= ESCAPE_RADIUS_KM or (unbound and radius_km < _MAX_KEPLERIAN_RADIUS_KM):
            raise InputError(
                f"the initial state, {radius_km:,.0f} km from the Moon's centre, is not in orbit "
                "about the Moon; check the state's central body, or use 'perilune propagate' for "
                "such a trajectory"
            )


def _require_no_impact(path: Trajectory, epoch: Epoch, terrain: Terrain) -> None:
    """Refuse a trajectory that has hit the ground before the initial epoch."""
    if epoch <= path.start:
        return
    if impact := first_impact(path._within(path.start.tdb_s, epoch.tdb_s), terrain):
        raise InputError(f"the file's trajectory {impact.description}; give an --epoch before that")


def _requested_elements(settings: LifetimeSettings) -> Elements:
    a, e = settings.semi_major_axis_km, settings.eccentricity
    if a is None:
        low = settings.altitude_km
        high = low if settings.apolune_altitude_km is None else settings.apolune_altitude_km
        a = MOON_RADIUS_KM + (low + high) / 2.0
        e = (high - low) / max(2.0 * a, 1.0)  # an `a` of zero or less is refused below
    altitude_km = a * (1.0 - e) - MOON_RADIUS_KM
    if altitude_km < _MIN_PERILUNE_ALTITUDE_KM:
        raise InputError(
            f"the elements put the perilune {-altitude_km:,.0f} km inside the Moon, whose radius is "
            f"{MOON_RADIUS_KM} km; raise the perilune"
        )
    return Elements(
        semi_major_axis_km=a,
        eccentricity=e,
        inclination_deg=settings.inclination_deg,
        node_deg=settings.node_deg,
        periapsis_argument_deg=settings.perilune_argument_deg,
        true_anomaly_deg=settings.ta,
    )
