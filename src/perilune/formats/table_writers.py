"""Writes a trajectory as CSV, as an STK ephemeris, or as CZML for Cesium."""

import json

import numpy as np

from perilune.environment.epoch import Epoch
from perilune.environment.timescales import iso_strings
from perilune.formats import digits
from perilune.formats.force_record import record_lines
from perilune.formats.rows import MONTHS
from perilune.formats.sampling import WINDOW, Samples
from perilune.formats.time_systems import to_elapsed
from perilune.storage import PathLike, write_text
from perilune.version import __version__

CZML_WINDOW = 8  # rows in each of Cesium's Lagrange polynomials
_CSV_HEADER = "epoch,segment,center,frame,tdb_s,x_km,y_km,z_km,vx_km_s,vy_km_s,vz_km_s"


def write_csv(samples: Samples, path: PathLike) -> None:
    """At a burn the epoch appears twice, and the segment number rises.

    A table has no place for comments, so the force model is in the first row of a last column.
    """
    record = " ".join(record_lines(samples.model))
    lines, row_end = [_CSV_HEADER + ",force_model" * bool(record)], [","] * bool(record)
    for number, (times, states) in enumerate(samples.tables, start=1):
        labels = f" TDB,{number},{samples.center},{samples.frame},"
        numbers = [*digits.fixed(times, 6), *digits.state_columns(states, ",", (9, 12))]
        lines.append(digits.lines([*digits.iso("TDB", times, 3), labels, *numbers, *row_end]))
    lines[1] = lines[1].replace("\n", f"{record}\n", 1)
    write_text(path, "\n".join(lines) + "\n")


def _origin(samples: Samples) -> tuple[str, float]:
    """A whole second of UTC near the start, as ISO text and in TDB seconds."""
    text = iso_strings("UTC", samples.tables[0][0][0] - 0.499, 0)[0]
    return text, Epoch.parse(text).tdb_s


def write_stk(samples: Samples, path: PathLike) -> None:
    """In metres, which every version of STK reads, with a segment boundary at each burn."""
    (date, origin), boundaries = _origin(samples), [times[0] for times, _ in samples.tables]
    times, states = map(np.concatenate, zip(*samples.tables, strict=True))
    ends = to_elapsed(origin, np.append(boundaries, times[-1]))
    columns = [
        *digits.fixed(to_elapsed(origin, times), 7),
        *digits.state_columns(states * 1e3, " ", (6, 9)),
    ]
    lines = [
        "stk.v.11.0",
        f"# WrittenBy Perilune {__version__}",
        *(f"# {line}" for line in record_lines(samples.model)),
        "BEGIN Ephemeris",
        f"NumberOfEphemerisPoints {len(times)}",
        f"ScenarioEpoch {int(date[8:10])} {MONTHS[int(date[5:7]) - 1].title()} {date[:4]} {date[11:]}.000",
        "InterpolationMethod Hermite",
        f"InterpolationSamplesM1 {WINDOW - 1}",
        f"CentralBody {samples.center.title()}",
        f"CoordinateSystem {'ICRF' if samples.frame == 'j2000' else 'Fixed'}",
        "DistanceUnit Meters",
        "BEGIN SegmentBoundaryTimes",
        *(f"{seconds:.7f}" for seconds in ends),
        "END SegmentBoundaryTimes",
        "EphemerisTimePosVel",
        digits.lines(columns),
        "END Ephemeris",
    ]
    write_text(path, "\n".join(lines) + "\n")


def write_czml(samples: Samples, path: PathLike) -> None:
    """Cesium's inertial frame is the ICRF about the Earth, in metres. Each coast is an interval."""
    date, origin = _origin(samples)

    def interval(start: float, stop: float) -> str:
        return "/".join(f"{text}Z" for text in iso_strings("UTC", [start, stop], 6))

    whole = interval(samples.tables[0][0][0], samples.tables[-1][0][-1])
    positions = [
        {
            "interval": interval(times[0], times[-1]),
            "epoch": f"{date}Z",
            "referenceFrame": "INERTIAL",
            "interpolationAlgorithm": "LAGRANGE",
            "interpolationDegree": min(CZML_WINDOW, len(times)) - 1,
            "cartesian": np.column_stack([to_elapsed(origin, times), states[:, :3] * 1e3])
            .round(6)
            .ravel()
            .tolist(),
        }
        for times, states in samples.tables
    ]
    clock = {"interval": whole, "currentTime": whole.partition("/")[0], "multiplier": 3600}
    color = {"rgba": [230, 159, 0, 255]}
    craft = {
        "id": samples.name,
        "name": samples.name,
        "availability": whole,
        "position": positions[0] if len(positions) == 1 else positions,
        "point": {"pixelSize": 8, "color": color},
        "label": {
            "text": samples.name,
            "font": "12pt sans-serif",
            "pixelOffset": {"cartesian2": [0, -16]},
        },
        "path": {"width": 1.5, "resolution": 300, "material": {"solidColor": {"color": color}}},
    }
    document = {"id": "document", "name": samples.name, "version": "1.0", "clock": clock}
    if samples.model:
        craft["description"] = " ".join(record_lines(samples.model))
    write_text(path, json.dumps([document, craft]) + "\n")
