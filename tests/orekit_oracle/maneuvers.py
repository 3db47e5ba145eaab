"""What Orekit reads in an OCM or an OPM, in SI units, and an OCM that Orekit writes."""

import numpy as np

from orekit_oracle import date_of


def _parse(kind, path):
    from org.orekit.data import DataSource
    from org.orekit.files.ccsds.ndm import ParserBuilder

    builder = ParserBuilder().withMu(4.9028e12)
    return getattr(builder, f"build{kind}Parser")().parseMessage(DataSource(str(path)))


def _tdb_s(date):
    from org.orekit.time import TimeScalesFactory

    fields = date.getComponents(TimeScalesFactory.getTDB())
    return (fields.getDate().getJ2000Day() - 0.5) * 86400 + fields.getTime().getSecondsInLocalDay()


def _vector(found):
    return None if found is None else np.array(list(found.toArray()))


def _matrix(found):
    return np.array([list(row) for row in found.getData()])


def _in_inertial_axes(facade, vector, state):
    """A vector in a message's frame, turned by Orekit's own definition of that frame."""
    from org.hipparchus.geometry.euclidean.threed import Vector3D
    from org.orekit.utils import PVCoordinates

    if (local := facade.asOrbitRelativeFrame()) is None:
        return _vector(vector)
    motion = PVCoordinates(Vector3D(*state[:3].tolist()), Vector3D(*state[3:].tolist()))
    return _vector(local.getLofType().rotationFromInertial(motion).applyInverseTo(vector))


def read_ocm(path, state):
    """Each maneuver's vectors are turned into inertial axes at `state`."""
    data = _parse("Ocm", path).getData()
    rows = [
        [_tdb_s(row.getDate()), *_vector(row.getPosition()), *_vector(row.getVelocity())]
        for block in data.getTrajectoryBlocks()
        for row in block.getCoordinates()
    ]
    maneuvers = [
        {
            "tdb_s": _tdb_s(each.getDate()),
            "duration_s": float(each.getDuration()),
            "delta_mass_kg": float(each.getDeltaMass()),
            "dv": _in_inertial_axes(
                block.getMetadata().getManReferenceFrame(), each.getDv(), state
            ),
            "thrust_n": float(each.getThrust().getNorm()),
            "isp_s": float(each.getThrustIsp()),
            "acceleration": float(each.getAcceleration().getNorm()),
        }
        for block in data.getManeuverBlocks() or []
        for each in block.getManeuvers()
    ]
    covariances = [
        (_tdb_s(each.getDate()), _matrix(each.getMatrix()))
        for block in data.getCovarianceBlocks() or []
        for each in block.getCovariances()
    ]
    body = data.getPhysicBlock()
    return {
        "rows": np.array(rows),
        "maneuvers": maneuvers,
        "covariances": covariances,
        "mass_kg": body and float(body.getWetMass()),
        "area_m2": body and float(body.getSrpConstantArea() * body.getSrpCoefficient()),
    }


def ocm_positions(path, tdb_s):
    (ephemeris,) = _parse("Ocm", path).getSatellites().values()
    frame, propagator = ephemeris.getSegments()[0].getFrame(), ephemeris.getPropagator()
    return np.array([_vector(propagator.getPosition(date_of(float(t)), frame)) for t in tdb_s])


def read_opm(path, state):
    message = _parse("Opm", path)
    motion = message.getPVCoordinates()
    maneuvers = [
        {
            "tdb_s": _tdb_s(each.getEpochIgnition()),
            "duration_s": float(each.getDuration()),
            "delta_mass_kg": float(each.getDeltaMass()),
            "dv": _in_inertial_axes(each.getReferenceFrame(), each.getDV(), state),
        }
        for each in message.getManeuvers()
    ]
    return {
        "row": [
            _tdb_s(motion.getDate()),
            *_vector(motion.getPosition()),
            *_vector(motion.getVelocity()),
        ],
        "maneuvers": maneuvers,
        "covariance": _matrix(message.getData().getCovarianceBlock().getCovarianceMatrix()),
        "mass_kg": float(message.getData().getMass()),
    }


def rewrite_ocm(path, new_path, form):
    """The same message as Orekit's writer lays it out, in "KVN" or "XML"."""
    from java.io import FileWriter
    from org.orekit.files.ccsds.ndm import WriterBuilder
    from org.orekit.files.ccsds.utils import generation

    stream = FileWriter(str(new_path))
    if form == "KVN":
        generator = generation.KvnGenerator(stream, 25, "ocm", 86400.0, 60)
    else:
        generator = generation.XmlGenerator(stream, 2, "ocm", 86400.0, True, None)
    WriterBuilder().buildOcmWriter().writeMessage(generator, _parse("Ocm", path))
    generator.close()
    stream.close()


def turned(frame, vector, state):
    """A vector in one of the standard's local frames, in inertial axes."""
    from org.hipparchus.geometry.euclidean.threed import Vector3D
    from org.orekit.files.ccsds.definitions import FrameFacade, OrbitRelativeFrame

    facade = FrameFacade(None, None, OrbitRelativeFrame.valueOf(frame), None, frame)
    return _in_inertial_axes(facade, Vector3D(*vector), state)
