"""Reads a lunar digital elevation model from a PDS3 label and image, a GeoTIFF, or a NumPy .npz file.

Each is compared with the built-in grid of the Lunar Orbiter Laser Altimeter (LOLA), which reveals wrong
units or axes.
"""

import math
import re
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perilune.arrays import Floats
from perilune.environment.constants import MOON_RADIUS_KM
from perilune.environment.terrain import KM_PER_DEG, ElevationGrid, Terrain, global_grid, lola
from perilune.errors import InputError
from perilune.notices import warn
from perilune.storage import PathLike, parse_number, read_head, read_text

# Limits on the median difference between a file's elevations and the built-in grid's.
_WARNING_DIFFERENCE_KM = 1.0  # more than the coarseness of the built-in grid usually explains
_REFUSED_DIFFERENCE_KM = 25.0  # more than the Moon's whole relief of 20 km
# The fractions of a grid's width and height at which it is compared, which avoid its very edges.
_COMPARED_FRACTIONS = np.linspace(0.02, 0.98, 25)
# The weight of the differences' standard deviation when a GeoTIFF's unit is inferred. A wrong unit
# scales the relief, which the median alone can miss where the elevations are near zero.
_SCATTER_WEIGHT = 3.0
_SPACING_TOLERANCE_PIXELS = 0.05  # allows for coordinates that were rounded when they were stored
_MIN_RADIUS_OFFSET_KM = 1000.0  # with a larger PDS3 OFFSET, the values are radii and not elevations

# The numbers of the TIFF tags that are read.
_PIXEL_SCALE_TAG = 33550
_TIEPOINT_TAG = 33922
_KEY_DIRECTORY_TAG = 34735
_DOUBLE_PARAMETERS_TAG = 34736
_GDAL_METADATA_TAG = 42112
_GDAL_NO_DATA_TAG = 42113

# The numbers of the GeoTIFF keys that are read.
_MODEL_TYPE_KEY = 1024
_RASTER_TYPE_KEY = 1025
_PROJECTION_KEY = 3075
_STANDARD_PARALLEL_KEY = 3078
_ORIGIN_LONGITUDE_KEY = 3080
_ORIGIN_LATITUDE_KEY = 3081
_FALSE_EASTING_KEY = 3082
_FALSE_NORTHING_KEY = 3083
_CENTER_LONGITUDE_KEY = 3088
_CENTER_LATITUDE_KEY = 3089
_ORIGIN_SCALE_KEY = 3092
_POLE_LONGITUDE_KEY = 3095

# The values of those keys that are recognised.
_GEOGRAPHIC_MODEL = 2
_PIXEL_IS_POINT = 2
_STEREOGRAPHIC_PROJECTIONS = (14, 15)
_EQUIRECTANGULAR_PROJECTION = 17

# The start of NumPy's type code, for each PDS3 SAMPLE_TYPE.
_SAMPLE_TYPES = {
    "LSB_INTEGER": "<i",
    "MSB_INTEGER": ">i",
    "LSB_UNSIGNED_INTEGER": "<u",
    "MSB_UNSIGNED_INTEGER": ">u",
    "PC_REAL": "<f",
    "IEEE_REAL": ">f",
}


def read_terrain(path: PathLike) -> Terrain:
    """The terrain of a file's grid. The built-in LOLA grid fills in wherever the file has no data."""
    path = Path(path)
    head = read_head(path)
    if path.suffix.lower() == ".img":
        labels = [path.with_suffix(end) for end in (".lbl", ".LBL")]
        if not (label := next((each for each in labels if each.is_file()), None)):
            raise InputError(f"{path} has no label; put its .LBL file beside it")
        grid = _read_pds(label)
    elif head[:2] == b"PK":
        grid = _read_npz(path)
    elif head[:3] in (b"II*", b"MM\0", b"II+"):
        grid = _read_geotiff(path)
    else:
        grid = _read_pds(path)
    if grid.values.ndim != 2 or min(grid.values.shape) < 2 or not all(grid.step):
        raise InputError(
            f"{path} is not a grid of at least two rows and two columns; give another terrain file"
        )
    difference_km = _difference_from_lola_km(grid)
    if not difference_km < _REFUSED_DIFFERENCE_KM:
        if math.isfinite(difference_km):
            cause = f"its values differ from the built-in LOLA grid by {difference_km:.4g} km"
        else:
            cause = "its values are missing or far too large"
        raise InputError(f"{path} does not hold lunar elevations: {cause}; check its units")
    if difference_km > _WARNING_DIFFERENCE_KM:
        warn(
            f"The elevations in {path.name} differ from the built-in LOLA grid by a median of "
            f"{difference_km:.2g} km; check its units and its axes"
        )
    return Terrain((grid, *lola().grids), f"{path.name}, and LOLA around it")


def _difference_from_lola_km(grid: ElevationGrid, scatter_weight: float = 0.0) -> float:
    """median |d| + scatter_weight * std d, for the differences d from the built-in grid at samples.

    It is infinite if the grid has no data at any sample.
    """
    fractions = np.stack(np.meshgrid(_COMPARED_FRACTIONS, _COMPARED_FRACTIONS), -1).reshape(-1, 2)
    latitude, longitude = grid.coordinates_deg(fractions)
    differences = grid(latitude, longitude) - lola().elevation_km(latitude, longitude)
    known = differences[np.isfinite(differences)]
    if not known.size:
        return math.inf
    return float(np.median(np.abs(known)) + scatter_weight * np.std(known))


def _read_npz(path: Path) -> ElevationGrid:
    """A grid from the array `elev_km`, which needs `lat_deg` and `lon_deg` unless it is global."""
    try:
        with np.load(path) as file:
            arrays = {name: np.asarray(file[name], np.float64) for name in file.files}
    except (ValueError, TypeError, OSError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(
            f"{path} is damaged, or is not a NumPy .npz file; write it with np.savez"
        ) from None
    heights = arrays.get("elev_km")
    names = {"elev_km", "lat_deg", "lon_deg"}
    if (
        heights is None
        or heights.ndim != 2
        or not heights.size
        or set(arrays) not in (names, {"elev_km"})
    ):
        raise InputError(
            f"{path} needs the array elev_km (rows, columns), either alone or with lat_deg and "
            f"lon_deg, but holds {', '.join(arrays) or 'nothing'}"
        )
    if len(arrays) == 1:
        if heights.shape[1] != 2 * heights.shape[0]:
            raise InputError(
                f"{path} has no coordinates, so it must be a grid of the whole Moon, with twice "
                "as many columns as rows; for any other grid, add the arrays lat_deg and lon_deg"
            )
        return global_grid(heights)
    x, y = np.unwrap(np.ravel(arrays["lon_deg"]), period=360.0), arrays["lat_deg"]
    if (y.shape, x.shape) != (heights.shape[:1], heights.shape[1:]) or min(heights.shape) < 2:
        raise InputError(f"{path} needs a lat_deg for each row, and a lon_deg for each column")
    return ElevationGrid(heights, origin=(x[0], y[0]), step=(_spacing(path, x), _spacing(path, y)))


def _spacing(path: Path, axis: Floats) -> float:
    step = float(axis[-1] - axis[0]) / (len(axis) - 1)
    deviation = np.abs(axis - axis[0] - step * np.arange(len(axis))).max()
    if not deviation < _SPACING_TOLERANCE_PIXELS * abs(step):
        raise InputError(
            f"the latitudes or longitudes of {path} are unevenly spaced; resample the grid"
        )
    return step


def _read_pds(path: Path) -> ElevationGrid:
    """A grid from a PDS3 label, with its image memory-mapped.

    As in LOLA's gridded data records (LDEM), the projection offsets are the line and sample of the
    map's origin, counted from zero.
    """
    text = re.sub(r"/\*.*?\*/", "", read_text(path), flags=re.DOTALL)
    pairs = re.findall(r'^[ \t]*([\^\w]+)[ \t]*=\s*("[^"]*"|[^\n]*)', text, re.MULTILINE)
    label = {key.upper(): value.strip().strip('"').strip() for key, value in pairs}
    if "MAP_PROJECTION_TYPE" not in label:
        raise InputError(
            f"{path} is not an elevation grid; give a PDS3 .LBL, a GeoTIFF or an .npz file"
        )

    def number(key: str, default: float | None = None) -> float:
        if key not in label and default is not None:
            return default
        try:
            return parse_number(label[key].partition("<")[0].strip())
        except (KeyError, ValueError):
            raise InputError(f"{path} needs a number for {key}; repair the label") from None

    kind, unit = (label.get(key, "").upper() for key in ("SAMPLE_TYPE", "UNIT"))
    if (
        kind not in _SAMPLE_TYPES
        or number("SAMPLE_BITS") not in (16, 32, 64)
        or number("BANDS", 1) != 1
    ):
        raise InputError(
            f"{path} does not describe one band of 16, 32 or 64-bit integers or reals; "
            "use an elevation model such as LOLA's LDEM products"
        )
    unit_km = {"METER": 1e-3, "KILOMETER": 1.0}.get(unit.removesuffix("S"))
    if not unit_km:
        raise InputError(
            f"the UNIT of {path} is {unit or 'missing'}, but must be METER or KILOMETER; "
            "use an elevation model such as LOLA's LDEM products"
        )
    image = _image_path(path, label.get("^IMAGE", ""))
    shape = number("LINES"), number("LINE_SAMPLES")
    dtype = np.dtype(f"{_SAMPLE_TYPES[kind]}{int(number('SAMPLE_BITS')) // 8}")
    size = image.stat().st_size
    if size != math.prod(shape) * dtype.itemsize or min(shape) < 1:
        raise InputError(
            f"{image} has {size:,} bytes, which is not the size that its label gives; fetch it again"
        )
    projection = label["MAP_PROJECTION_TYPE"].upper()
    center = number("CENTER_LONGITUDE")
    west = "WEST" in label.get("POSITIVE_LONGITUDE_DIRECTION", "").upper()
    pole = round(number("CENTER_LATITUDE") / 90.0) if "POLAR" in projection else 0
    if west or number("MAP_PROJECTION_ROTATION", 0.0) or not (pole or "CYLINDRICAL" in projection):
        raise InputError(
            f"{path} must use a simple cylindrical or polar stereographic projection, with "
            "longitude positive to the east and no MAP_PROJECTION_ROTATION; reproject it"
        )
    if pole:
        step = number("MAP_SCALE") * (1.0 if "KM" in label["MAP_SCALE"].upper() else 1e-3)
    else:
        step = 1.0 / (number("MAP_RESOLUTION") or math.inf)
    x = (0.0 if pole else center) - step * number("SAMPLE_PROJECTION_OFFSET")
    offset_km = unit_km * number("OFFSET", 0.0)
    return ElevationGrid(
        values=np.memmap(image, dtype, "r", shape=(int(shape[0]), int(shape[1]))),
        origin=(x, step * number("LINE_PROJECTION_OFFSET")),
        step=(step, -step),
        pole=pole,
        center_longitude_deg=center,
        scale_km=unit_km * number("SCALING_FACTOR", 1.0),
        offset_km=offset_km - MOON_RADIUS_KM * (offset_km > _MIN_RADIUS_OFFSET_KM),
        missing=_number_or_nan(label.get("MISSING_CONSTANT", "")),
    )


def _image_path(label: Path, name: str) -> Path:
    """The image beside a label. Case is ignored, since labels and archives often differ in it."""
    wanted = Path(name).name.lower(), label.with_suffix(".img").name.lower()
    for each in wanted:
        for path in label.parent.iterdir():
            if path.name.lower() == each and path.is_file():
                return path
    raise InputError(
        f"the image file that the label {label} describes is missing; put "
        f"{name or wanted[1]} in the label's folder"
    )


def _number_or_nan(text: Any) -> float:
    try:
        return parse_number(str(text).strip(" \0"))
    except ValueError:
        return math.nan


def _read_geotiff(path: Path) -> ElevationGrid:
    """A grid from a GeoTIFF.

    A GeoTIFF does not say whether its values are in metres or km, or are elevations or radii. Of those
    four interpretations, the one that agrees best with the built-in LOLA grid is taken.
    """
    from PIL import TiffImagePlugin

    try:
        with TiffImagePlugin.TiffImageFile(path) as image:
            tags = dict(image.tag_v2)
            values = np.asarray(image)
    except Exception as error:  # Pillow raises exceptions of many kinds
        raise InputError(
            f"{path} cannot be read ({error}); crop it, or save it as an uncompressed GeoTIFF"
        ) from None
    if not {_PIXEL_SCALE_TAG, _TIEPOINT_TAG, _KEY_DIRECTORY_TAG} <= set(tags) or values.ndim != 2:
        raise InputError(
            f"{path} is not a single-band image with a map projection; give an elevation GeoTIFF"
        )
    grid = _georeferenced(path, values, tags)
    stated = re.search(r'role="scale"[^>]*>([^<]*)', str(tags.get(_GDAL_METADATA_TAG, "")))
    scale = _number_or_nan(stated[1]) if stated else 1.0
    interpretations = [
        replace(grid, scale_km=unit_km * scale, offset_km=offset_km)
        for unit_km in (1e-3, 1.0)
        for offset_km in (0.0, -MOON_RADIUS_KM)
    ]
    return min(interpretations, key=lambda each: _difference_from_lola_km(each, _SCATTER_WEIGHT))


def _georeferenced(path: Path, values: NDArray[Any], tags: dict[int, Any]) -> ElevationGrid:
    """A GeoTIFF's unscaled values, on the map that its tags describe."""
    directory = np.reshape(tags[_KEY_DIRECTORY_TAG], (-1, 4))[1:]
    doubles = np.ravel(tags.get(_DOUBLE_PARAMETERS_TAG, ()))
    keys = {
        key: doubles[value] if location == _DOUBLE_PARAMETERS_TAG else value
        for key, location, _, value in directory
    }
    dx, dy = tags[_PIXEL_SCALE_TAG][:2]
    column, row, _, x, y = tags[_TIEPOINT_TAG][:5]
    # The tie point is a pixel's centre if pixels are points, and its corner if they are areas.
    to_center = 0.0 if keys.get(_RASTER_TYPE_KEY) == _PIXEL_IS_POINT else 0.5
    x = x + (to_center - column) * dx - keys.get(_FALSE_EASTING_KEY, 0.0)
    y = y - (to_center - row) * dy - keys.get(_FALSE_NORTHING_KEY, 0.0)
    projection = keys.get(_PROJECTION_KEY)
    latitude = keys.get(_ORIGIN_LATITUDE_KEY, keys.get(_CENTER_LATITUDE_KEY, 0.0))
    longitude_keys = _POLE_LONGITUDE_KEY, _CENTER_LONGITUDE_KEY, _ORIGIN_LONGITUDE_KEY
    longitude = next((keys[key] for key in longitude_keys if key in keys), 0.0)
    missing = _number_or_nan(tags.get(_GDAL_NO_DATA_TAG))
    if (
        projection in _STEREOGRAPHIC_PROJECTIONS
        and abs(latitude) == 90.0
        and keys.get(_ORIGIN_SCALE_KEY, 1.0) == 1.0
    ):
        return ElevationGrid(
            values,
            origin=(x / 1e3, y / 1e3),
            step=(dx / 1e3, -dy / 1e3),
            pole=round(latitude / 90.0),
            center_longitude_deg=longitude,
            missing=missing,
        )
    if projection == _EQUIRECTANGULAR_PROJECTION and not latitude:
        north_m_per_deg = 1e3 * KM_PER_DEG
        parallel = math.radians(keys.get(_STANDARD_PARALLEL_KEY, 0.0))
        east_m_per_deg = north_m_per_deg * math.cos(parallel)
        return ElevationGrid(
            values,
            origin=(longitude + x / east_m_per_deg, y / north_m_per_deg),
            step=(dx / east_m_per_deg, -dy / north_m_per_deg),
            missing=missing,
        )
    if keys.get(_MODEL_TYPE_KEY) != _GEOGRAPHIC_MODEL:
        raise InputError(
            f"{path} must be in longitude and latitude, equirectangular, or polar stereographic; "
            "reproject it"
        )
    return ElevationGrid(values, origin=(x, y), step=(dx, -dy), missing=missing)
