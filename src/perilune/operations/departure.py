"""The momentum integral, by which a departure from the orbit is detected."""

from perilune.arrays import Floats, dot
from perilune.dynamics.model import Model


def half_squared_distance(model: Model, times: Floats, states: Floats) -> Floats:
    """|r|²/2, with r the position from the barycentre in instantaneous Earth-Moon distances.

    The momentum integral ∫ r·v dt between two times is the change of this quantity between them.

    `times` and `states` (..., 6) are in the model's units and frame. The result (...) is nondimensional.
    """
    position = (
        model.rotating_view(times, states)[0][..., :3] / model.earth_moon_distance(times)[..., None]
    )
    position[..., 0] += 1.0 - model.mu
    return 0.5 * dot(position, position)
