"""The momentum integral, by which departure from the orbit is judged."""

from perilune.arrays import Floats, dot
from perilune.dynamics.model import Model


def half_square(model: Model, times: Floats, states: Floats) -> Floats:
    """Half the squared distance from the barycentre, in Earth-Moon distances of the moment.

    The momentum integral is the change of this.
    """
    place = (
        model.rotating_view(times, states)[0][..., :3] / model.earth_moon_distance(times)[..., None]
    )
    place[..., 0] += 1.0 - model.mu
    return 0.5 * dot(place, place)
