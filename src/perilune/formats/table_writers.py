"""Writes a trajectory as CSV, as an STK ephemeris, or as CZML for Cesium."""

import json

import numpy as np

from perilune.arrays import Floats
from perilune.environment.timescales import iso_strings
from perilune.formats import digits
from perilune.formats.force_record import record_lines
from perilune.formats.object_names import name_cell
from perilune.formats.oem_writer import name_comment
from perilune.formats.rows import MONTHS
from perilune.formats.samples import Samples
from perilune.storage import PathLike, write_text
from perilune.version import __version__

_CSV_HEADER = "epoch,segment,center,frame,tdb_s,x_km,y_km,z_km,vx_km_s,vy_km_s,vz_km_s"


def write_csv(samples: Samples, path: PathLike) -> None:
    """Write a CSV table. At a segment boundary, the epoch appears twice and the segment number rises.

    A table has no place for comments, so the force model and the object's name are in the first row
    of the last columns.
    """
    record = " ".join(record_lines(samples.model))
    scale = samples.time_scale
    first_row_cells = {"force_model": record} if record else {}
    first_row_cells["object"] = name_cell(samples.name)
    lines = [",".join([_CSV_HEADER, *first_row_cells])]
    row_end = "," * len(first_row_cells)
    for number, (times, states) in enumerate(samples.printable_tables(), start=1):
        labels = f" {scale},{number},{samples.center},{samples.frame},"
        numbers = [*digits.fixed(times, 6), *digits.state_columns(states, ",", (9, 12))]
        lines.append(digits.lines([*digits.iso(scale, times, 3), labels, *numbers, row_end]))
    lines[1] = lines[1].replace(f"{row_end}\n", f",{','.join(first_row_cells.values())}\n", 1)
    write_text(path, "\n".join(lines) + "\n")


def write_stk(samples: Samples, path: PathLike) -> None:
    """Write an STK ephemeris in metres, which every version of STK reads, with its segment boundaries."""
    clock, tables = samples.clock, list(samples.printable_tables())
    times, states = map(np.concatenate, zip(*tables, strict=True))
    seconds = np.round(clock.seconds(times), 6)
    first_rows = np.cumsum([0, *(len(part) for part, _ in tables[:-1])])
    date = clock.origin_date
    lines = [
        "stk.v.11.0",
        f"# WrittenBy Perilune {__version__}",
        *(f"# {line}" for line in [name_comment(samples.name), *samples.comments()]),
        "BEGIN Ephemeris",
        f"NumberOfEphemerisPoints {len(times)}",
        f"ScenarioEpoch {date[8:10]} {MONTHS[int(date[5:7]) - 1].title()} {date[:4]} {date[11:]}.000",
        f"InterpolationMethod {samples.method.name.title()}",
        f"InterpolationSamplesM1 {samples.method.window - 1}",
        f"CentralBody {samples.center.title()}",
        f"CoordinateSystem {'ICRF' if samples.frame == 'j2000' else 'Fixed'}",
        "DistanceUnit Meters",
        "BEGIN SegmentBoundaryTimes",
        digits.lines(digits.fixed(seconds[[*first_rows, -1]], 6)),
        "END SegmentBoundaryTimes",
        "EphemerisTimePosVel",
        digits.lines([*digits.fixed(seconds, 6), *digits.state_columns(states * 1e3, " ", (6, 9))]),
        "END Ephemeris",
    ]
    write_text(path, "\n".join(lines) + "\n")


def write_czml(samples: Samples, path: PathLike) -> None:
    """Write a CZML document, with one interval of positions for each segment.

    The positions are in Cesium's inertial frame, which is the Earth-centred ICRF, in metres.
    """
    clock, tables = samples.clock, list(samples.printable_tables())

    def interval(start: float, stop: float) -> str:
        return "/".join(f"{text}Z" for text in iso_strings("UTC", [start, stop], 6))

    def position(times: Floats, states: Floats) -> dict[str, object]:
        rows = np.column_stack([clock.seconds(times), states[:, :3] * 1e3])
        return {
            "epoch": f"{clock.origin_date}Z",
            "referenceFrame": "INERTIAL",
            "interpolationAlgorithm": samples.method.name.upper(),
            "interpolationDegree": samples.method.degree,
            "cartesian": rows.round(6).ravel().tolist(),
        }

    # Only the members of a list may state an interval; a lone position has the packet's availability.
    positions = (
        position(*tables[0])
        if len(tables) == 1
        else [{"interval": interval(t[0], t[-1]), **position(t, states)} for t, states in tables]
    )
    availability = interval(tables[0][0][0], tables[-1][0][-1])
    color = {"rgba": [230, 159, 0, 255]}
    spacecraft = {
        "id": "spacecraft" if samples.name == "document" else samples.name,
        "name": samples.name,
        "description": "<br>".join(samples.comments()),
        "availability": availability,
        "position": positions,
        "point": {"pixelSize": 8, "color": color},
        "label": {
            "text": samples.name,
            "font": "12pt sans-serif",
            "pixelOffset": {"cartesian2": [0, -16]},
        },
        "path": {"width": 1.5, "resolution": 300, "material": {"solidColor": {"color": color}}},
    }
    timeline = {
        "interval": availability,
        "currentTime": availability.partition("/")[0],
        "multiplier": 3600,
    }
    document = {"id": "document", "name": samples.name, "version": "1.0", "clock": timeline}
    write_text(path, json.dumps([document, spacecraft]) + "\n")
