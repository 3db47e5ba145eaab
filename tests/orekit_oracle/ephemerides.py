"""Positions in km that Orekit interpolates from an OEM or an STK file, about its centre and in its axes."""

import numpy as np

from orekit_oracle import date_of


def oem_positions(path, tdb_s):
    from org.orekit.data import DataSource
    from org.orekit.files.ccsds.ndm import ParserBuilder

    message = ParserBuilder().buildOemParser().parseMessage(DataSource(str(path)))
    return _positions(message, tdb_s)


def stk_positions(path, tdb_s):
    """Orekit takes the centre from its caller, so any frame serves as the file's own."""
    from java.util import HashMap
    from org.orekit.data import DataSource
    from org.orekit.files.stk import STKEphemerisFile, STKEphemerisFileParser
    from org.orekit.frames import FramesFactory
    from org.orekit.time import TimeScalesFactory

    frames = HashMap()
    for system in STKEphemerisFile.STKCoordinateSystem.values():
        frames.put(system, FramesFactory.getGCRF())
    parser = STKEphemerisFileParser("probe", 4.9028e12, TimeScalesFactory.getUTC(), frames)
    return _positions(parser.parse(DataSource(str(path))), tdb_s)


def _positions(message, tdb_s):
    (ephemeris,) = message.getSatellites().values()
    frame, propagator = ephemeris.getSegments()[0].getFrame(), ephemeris.getPropagator()
    found = [propagator.getPosition(date_of(float(time)), frame).toArray() for time in tdb_s]
    return np.array([list(position) for position in found]) / 1e3
