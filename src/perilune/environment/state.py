"""A position and velocity that knows its epoch, centre and frame."""

import copy
from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from perilune.arrays import Floats
from perilune.environment import constants, frames
from perilune.environment.elements import Elements, elements_from_state, state_from_elements
from perilune.environment.ephemeris import Ephemeris, load_ephemeris
from perilune.environment.epoch import Epoch
from perilune.environment.frames import Center, Frame
from perilune.environment.identity import Identity
from perilune.errors import InputError

_GM = {
    "moon": constants.GM_MOON_KM3_S2,
    "earth": constants.GM_EARTH_KM3_S2,
    "barycenter": constants.GM_EARTH_KM3_S2 + constants.GM_MOON_KM3_S2,
    "sun": constants.GM_SUN_KM3_S2,
}


@dataclass(frozen=True, init=False, eq=False)
class State:
    """`vector` is x, y, z in km and vx, vy, vz in km/s, as seen in `frame` about `center`."""

    epoch: Epoch
    vector: Floats
    center: Center
    frame: Frame
    # The object, if a file or a baseline named it. It is no field, so `dataclasses.replace` works.
    _identity = cast(Identity | None, None)

    def __init__(
        self, epoch: Epoch | str, vector: ArrayLike, center: Center = "moon", frame: Frame = "j2000"
    ) -> None:
        frames.check_names(center, frame)
        numbers = np.array(vector, dtype=float)
        if numbers.shape != (6,) or not np.isfinite(numbers).all():
            raise InputError("a state needs six finite numbers: x, y, z in km, vx, vy, vz in km/s")
        numbers.flags.writeable = False
        self.__dict__.update(epoch=Epoch.parse(epoch), vector=numbers, center=center, frame=frame)

    @property
    def position_km(self) -> Floats:
        return self.vector[:3]

    @property
    def velocity_km_s(self) -> Floats:
        return self.vector[3:]

    def to(
        self,
        *,
        center: Center | None = None,
        frame: Frame | None = None,
        ephemeris: Ephemeris | None = None,
    ) -> "State":
        """The same motion about another centre, in another frame, or both."""
        source, target = (self.center, self.frame), (center or self.center, frame or self.frame)
        ephemeris = ephemeris or load_ephemeris()
        vector = frames.convert(self.vector, self.epoch.tdb_s, source, target, ephemeris)
        return State(self.epoch, vector, *target)._of(self._identity)

    def _of(self, identity: Identity | None) -> "State":
        """The same state, as that of this object."""
        named = copy.copy(self)
        named.__dict__["_identity"] = identity
        return named

    def elements(self, ephemeris: Ephemeris | None = None) -> Elements:
        """Osculating elements about the centre, from the inertial velocity.

        The angles refer to the axes of the state's frame at its epoch: in "moon-me" the
        inclination is to the lunar equator, and in "j2000" to the Earth's.
        """
        matrix, rate = frames.axes(self.frame, self.epoch.tdb_s, ephemeris or load_ephemeris())
        inertial = frames.transform(matrix.T, rate.T, self.vector)
        return elements_from_state(frames.transform(matrix, 0 * rate, inertial), _GM[self.center])

    @classmethod
    def from_elements(
        cls,
        epoch: Epoch | str,
        elements: Elements,
        center: Center = "moon",
        frame: Frame = "j2000",
        ephemeris: Ephemeris | None = None,
    ) -> "State":
        """The inverse of `elements`."""
        frames.check_names(center, frame)
        matrix, rate = frames.axes(frame, Epoch.parse(epoch).tdb_s, ephemeris or load_ephemeris())
        inertial = frames.transform(matrix.T, 0 * rate, state_from_elements(elements, _GM[center]))
        return cls(epoch, frames.transform(matrix, rate, inertial), center, frame)

    def vnb_axes(self) -> Floats:
        """Rows V, N and B in the state's frame: along the velocity, along r x v, and V x N."""
        return frames.vnb_axes(self.vector)
