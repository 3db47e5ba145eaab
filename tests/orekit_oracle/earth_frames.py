"""The Earth's frames, as Orekit has them."""

from orekit_oracle import date_of


def _frame(name):
    """A name such as TOD has the IERS 2010 conventions, and TOD/1996 has IAU 1976 and 1980."""
    from org.orekit.frames import FramesFactory, Predefined
    from org.orekit.utils import IERSConventions

    return {
        "GCRF": FramesFactory.getGCRF,
        "EME2000": FramesFactory.getEME2000,
        "ITRF": lambda: FramesFactory.getITRF(IERSConventions.IERS_2010, True),
        "TOD": lambda: FramesFactory.getTOD(IERSConventions.IERS_2010, True),
        "MOD": lambda: FramesFactory.getMOD(IERSConventions.IERS_2010),
        "TOD/1996": lambda: FramesFactory.getFrame(Predefined.TOD_WITHOUT_EOP_CORRECTIONS),
        "MOD/1996": lambda: FramesFactory.getFrame(Predefined.MOD_WITHOUT_EOP_CORRECTIONS),
        "TEME": FramesFactory.getTEME,
    }[name]()


def converted(states, tdb_s, source, target):
    """States in km and km/s, from one frame to another."""
    from org.hipparchus.geometry.euclidean.threed import Vector3D
    from org.orekit.utils import PVCoordinates

    found = []
    for state, time in zip(states, tdb_s, strict=True):
        given = PVCoordinates(Vector3D(*state[:3]), Vector3D(*state[3:]))
        transform = _frame(source).getTransformTo(_frame(target), date_of(time))
        turned = transform.transformPVCoordinates(given)
        numbers = *turned.getPosition().toArray(), *turned.getVelocity().toArray()
        found.append([float(number) for number in numbers])
    return found
