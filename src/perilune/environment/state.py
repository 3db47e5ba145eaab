"""The `State` class: a position and velocity with their epoch, centre and frame."""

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
    """A position and velocity with their epoch, centre and frame. A state is immutable.

    Attributes
    ----------
    epoch
        The `Epoch` of the state. The constructor also takes any text that `Epoch.parse` reads.
    vector
        The read-only array (6,) of x, y, z in km and vx, vy, vz in km/s. In a rotating frame, the
        velocity is relative to that frame.
    center
        The origin: "moon", "earth", "barycenter" (of the Earth and the Moon) or "sun".
    frame
        The axes: "j2000", "earth-moon-rotating", "sun-barycenter-rotating", the Moon-fixed "moon-pa"
        (principal axes) or "moon-me" (Mean Earth), the Earth-fixed "itrf", or the Earth's axes of
        date "tod", "mod" or "teme".

    Raises
    ------
    InputError
        If the vector is not six finite numbers, or if the epoch, centre or frame is not recognised.
    """

    epoch: Epoch
    vector: Floats
    center: Center
    frame: Frame
    # The spacecraft's name and IDs, if a file or a baseline gave them. This is not a dataclass field,
    # because `dataclasses.replace` would pass a field to the constructor.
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
        """The position (3,) from the state's centre, in its frame."""
        return self.vector[:3]

    @property
    def velocity_km_s(self) -> Floats:
        """The velocity (3,) relative to the state's centre and frame."""
        return self.vector[3:]

    def to(
        self,
        *,
        center: Center | None = None,
        frame: Frame | None = None,
        ephemeris: Ephemeris | None = None,
    ) -> "State":
        """Convert the state to another centre, another frame, or both.

        Parameters
        ----------
        center
            The new origin. By default it does not change.
        frame
            The new axes. By default they do not change.
        ephemeris
            The source of the bodies' positions and the Moon's orientation. The default is DE440 with
            the lunar orientation of DE421.

        Returns
        -------
        State
            The converted state, at the same epoch.

        Raises
        ------
        InputError
            If the centre or frame is unknown, or if the ephemeris does not cover the epoch.
        """
        source = self.center, self.frame
        target = center or self.center, frame or self.frame
        ephemeris = ephemeris or load_ephemeris()
        vector = frames.convert(self.vector, self.epoch.tdb_s, source, target, ephemeris)
        return State(self.epoch, vector, *target)._with_identity(self._identity)

    def _with_identity(self, identity: Identity | None) -> "State":
        """A copy of the state that carries this spacecraft's name and IDs."""
        named = copy.copy(self)
        named.__dict__["_identity"] = identity
        return named

    def elements(self, ephemeris: Ephemeris | None = None) -> Elements:
        """The osculating Keplerian elements about the state's centre.

        They use the inertial velocity, even in a rotating frame. The angles refer to the axes of the
        state's frame at its epoch: in "moon-me" the inclination is to the lunar equator, and in
        "j2000" to the Earth's. About the barycentre, GM is that of the Earth and the Moon together.

        Parameters
        ----------
        ephemeris
            The source of the frame's orientation. The default is DE440 with the lunar orientation
            of DE421.

        Returns
        -------
        Elements
            The elements, with the node, the argument of periapsis and the true anomaly in [0°, 360°).

        Raises
        ------
        InputError
            If the state has no angular momentum, or if the ephemeris does not cover the epoch.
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
        """Make a state from osculating Keplerian elements. This is the inverse of `elements`.

        Parameters
        ----------
        epoch
            The epoch of the elements, as an `Epoch` or as text that `Epoch.parse` reads.
        elements
            The elements, which describe the inertial motion even if the frame rotates.
        center
            The central body, whose GM is used.
        frame
            The frame to whose axes, at the epoch, the angles refer. Use "moon-me" for an inclination
            to the lunar equator.
        ephemeris
            The source of the frame's orientation. The default is DE440 with the lunar orientation
            of DE421.

        Returns
        -------
        State
            The state about `center`, in `frame`.

        Raises
        ------
        InputError
            If the elements describe no ellipse or hyperbola, if the centre or frame is unknown, or if
            the ephemeris does not cover the epoch.
        """
        frames.check_names(center, frame)
        matrix, rate = frames.axes(frame, Epoch.parse(epoch).tdb_s, ephemeris or load_ephemeris())
        inertial = frames.transform(matrix.T, 0 * rate, state_from_elements(elements, _GM[center]))
        return cls(epoch, frames.transform(matrix, rate, inertial), center, frame)

    def vnb_axes(self) -> Floats:
        """The state's VNB axes: V along its velocity, N along r × v, and B = V × N.

        The axes follow the state's own centre and frame. A Moon-centred state in "j2000" gives the
        inertial VNB axes, which a `Burn` uses. One in "earth-moon-rotating" gives the rotating-frame
        VNB axes, which the commands' flags use.

        Returns
        -------
        ndarray
            The matrix (3, 3) whose rows are the unit vectors V, N and B, in the state's frame.
        """
        return frames.vnb_axes(self.vector)
