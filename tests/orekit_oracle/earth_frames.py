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
        found.append(_numbers(transform.transformPVCoordinates(given)))
    return found


def file_states(path, tdb_s):
    """GCRF states in km and km/s that Orekit interpolates from an Earth-centred OEM or STK file."""
    from java.util import HashMap
    from org.orekit.data import DataSource
    from org.orekit.files.ccsds.ndm import ParserBuilder
    from org.orekit.files.stk import STKEphemerisFile, STKEphemerisFileParser
    from org.orekit.time import TimeScalesFactory

    if path.endswith(".oem"):
        message = ParserBuilder().buildOemParser().parseMessage(DataSource(path))
    else:
        frames = HashMap()
        frames.put(STKEphemerisFile.STKCoordinateSystem.FIXED, _frame("ITRF"))
        parser = STKEphemerisFileParser("probe", 3.986e14, TimeScalesFactory.getUTC(), frames)
        message = parser.parse(DataSource(path))
    (ephemeris,) = message.getSatellites().values()
    propagator = ephemeris.getPropagator()
    found = (propagator.getPVCoordinates(date_of(time), _frame("GCRF")) for time in tdb_s)
    return [[number / 1e3 for number in _numbers(state)] for state in found]


def _numbers(state):
    return [float(x) for x in (*state.getPosition().toArray(), *state.getVelocity().toArray())]
