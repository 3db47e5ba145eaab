"""The ephemeris force model: which forces act, and which files supply their data."""

import math
import os
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from perilune.arrays import Floats, norm, rotate
from perilune.dynamics.ephemeris_kernel import POLYNOMIALS, EphemerisTerms
from perilune.dynamics.harmonics import (
    TABLE_COLUMNS,
    degree_amplitudes,
    harmonic_table,
    order_tiles,
)
from perilune.dynamics.solar import SolarView
from perilune.environment import constants, frames
from perilune.environment.datafiles import DataFile
from perilune.environment.ephemeris import Ephemeris, load_ephemeris
from perilune.environment.gravity import MAX_DEGREE, load_gravity
from perilune.errors import InputError
from perilune.storage import PathLike

# Up to this degree, spreading one trajectory's harmonics over the SIMD lanes saves no time.
_MAX_UNSPREAD_DEGREE = 12
FILE_FIELDS = ("gravity_file", "spk_file", "orientation_file")


@dataclass(frozen=True, kw_only=True)
class EphemerisModel:
    """The high-fidelity force model, with the bodies' positions from a planetary ephemeris.

    The Moon, the Earth and the Sun always act as point masses, and the arguments add the other forces.
    States are Moon-centred J2000, in km and km/s. Times are TDB seconds past J2000.

    Parameters
    ----------
    degree
        The degree and order of the lunar gravity field, up to 1200. 0 makes the Moon a point mass.
    cr_area_mass_m2_kg
        Cr·A/m for solar radiation pressure on a sphere: the reflectivity coefficient times the area,
        divided by the mass. 0 turns radiation pressure off.
    shadow
        Whether the conical shadows of the Earth and the Moon reduce the radiation pressure.
    planets
        Whether Mercury to Neptune act as point masses.
    earth_j2
        Whether the Earth's oblateness (J2) acts.
    gravity_file
        A lunar gravity field (SHADR, ICGEM or .cof) to use instead of GRGM1200A.
    spk_file
        A planetary SPK kernel to use instead of DE440.
    orientation_file
        A binary PCK kernel of the Moon's principal axes to use instead of DE421's.

    Attributes
    ----------
    mu
        The Moon's fraction of the combined mass of the Earth and the Moon.
    length_unit_km, time_unit_s
        Both are 1, since this model works in km and seconds.

    Raises
    ------
    InputError
        If the degree or Cr·A/m is out of range. The files are not read until they are needed.
    """

    degree: int = 8
    cr_area_mass_m2_kg: float = 0.006
    shadow: bool = False
    planets: bool = False
    earth_j2: bool = False
    gravity_file: PathLike | None = None
    spk_file: PathLike | None = None
    orientation_file: PathLike | None = None

    # These and the undocumented methods below implement `model.Model`, which describes them.
    dimension = 6
    mu = constants.EARTH_MOON_MU
    instant = 1e-3  # In seconds. Epochs are printed to the millisecond.
    length_unit_km = 1.0
    time_unit_s = 1.0

    def __post_init__(self) -> None:
        if not (isinstance(self.degree, Integral) and 0 <= self.degree <= MAX_DEGREE):
            raise InputError(f"the degree must be a whole number from 0 to {MAX_DEGREE}")
        if not 0.0 <= self.cr_area_mass_m2_kg < math.inf:
            raise InputError("Cr A/m must be zero or a positive number of m^2/kg")
        for name in FILE_FIELDS:
            if (path := getattr(self, name)) is not None:
                object.__setattr__(self, name, os.path.abspath(path))

    def __getstate__(self) -> dict[str, Any]:
        """Pickle only the fields. The process that unpickles the model opens the data files itself."""
        state = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return state | {name: DataFile(state[name]) for name in FILE_FIELDS if state[name]}

    @cached_property
    def ephemeris(self) -> Ephemeris:
        return load_ephemeris(self.spk_file, self.orientation_file)

    @property
    def parameters(self) -> dict[str, float]:
        return {"cr_area_mass_m2_kg": self.cr_area_mass_m2_kg}

    @property
    def body_radii(self) -> dict[str, float]:
        return {"moon": constants.MOON_RADIUS_KM, "earth": constants.EARTH_RADIUS_KM, "sun": 0.0}

    def time_span(self) -> tuple[float, float]:
        return self.ephemeris.span(self._quantities)

    def require(self, *times_tdb_s: float) -> None:
        """Raise an `InputError` unless the ephemeris and orientation kernels cover these times."""
        self.ephemeris.require(self._quantities, *times_tdb_s)

    def rotating_view(self, times: Floats, states: Floats) -> tuple[Floats, Floats]:
        matrix, rate = frames.axes("earth-moon-rotating", times, self.ephemeris)
        return frames.transform(matrix, rate, states), matrix

    def earth_moon_distance(self, times: Floats) -> Floats:
        return norm(self.ephemeris.evaluate("earth", times)[0])

    def solar_view(self, times: Floats, states: Floats) -> SolarView:
        """The states in the rotating frame of the Sun and the Earth-Moon barycentre."""
        center = frames.center_state("barycenter", times, self.ephemeris)
        to_sun = self.ephemeris.evaluate("sun", times)[0] - center[..., :3]
        matrix, rate = frames.axes("sun-barycenter-rotating", times, self.ephemeris)
        rotating = frames.transform(matrix, rate, states - center)
        moon = rotate(matrix, -center[..., :3])
        return SolarView(
            states=rotating,
            inertial_states=states - center,
            moon_km=moon,
            sun_distance_km=norm(to_sun),
        )

    def kernel_terms(self, start: float, stop: float) -> tuple[EphemerisTerms, int]:
        """The tables that the compiled equations read between two times, and their count of work rows."""
        quantities = self._quantities
        first_day, table = self.ephemeris.table(quantities, start, stop)
        harmonics, single_precision, amplitudes, radius_km = self._harmonics
        planet_gms = [gm for _, gm in constants.PLANETS.values()] if self.planets else []
        terms = EphemerisTerms(
            table=table,
            first_day=float(first_day),
            planet_gms=np.array(planet_gms),
            harmonics=harmonics,
            single_precision_harmonics=single_precision,
            amplitudes=amplitudes,
            degree=int(self.degree),
            reference_radius=radius_km,
            moon_axes=quantities.index("moon_x_axis") if self.degree else 0,
            earth_pole=quantities.index("earth_pole") if self.earth_j2 else 0,
            shadow=bool(self.shadow),
        )
        return terms, POLYNOMIALS + table[0].size

    @cached_property
    def _quantities(self) -> tuple[str, ...]:
        """The vectors that the forces need from the ephemeris, in the order of the kernel's table."""
        return (
            "earth",
            "sun",
            *(constants.PLANETS if self.planets else ()),
            *(("moon_x_axis", "moon_y_axis") if self.degree else ()),
            *(("earth_pole",) if self.earth_j2 else ()),
        )

    @cached_property
    def _harmonics(self) -> tuple[Floats, Any, Floats, float]:
        """The harmonic table in double and single precision, the degree amplitudes, and the radius."""
        if not self.degree:
            empty = np.zeros((0, TABLE_COLUMNS))
            return empty, empty.astype(np.float32), np.zeros(0), 0.0
        field = load_gravity(self.degree, self.gravity_file)
        table = harmonic_table(field)
        return table, table.astype(np.float32), degree_amplitudes(field), field.radius_km


@dataclass(frozen=True, kw_only=True)
class SingleCaseModel(EphemerisModel):
    """The same forces, evaluated faster for a batch of exactly one trajectory.

    The SIMD lanes that would be idle sum eight orders of the lunar gravity field at a time. With more
    than one trajectory in the batch, the results would be wrong.
    """

    @classmethod
    def of(cls, model: EphemerisModel) -> "SingleCaseModel":
        return cls(**model.__getstate__())

    def kernel_terms(self, start: float, stop: float) -> tuple[EphemerisTerms, int]:
        terms, rows = super().kernel_terms(start, stop)
        if self.degree > _MAX_UNSPREAD_DEGREE:
            terms = terms._replace(tiles=order_tiles(load_gravity(self.degree, self.gravity_file)))
        return terms, rows
