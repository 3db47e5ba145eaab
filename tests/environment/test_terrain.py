import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from independent import lola_km
from PIL import Image, TiffImagePlugin

import perilune
from perilune import InputError
from perilune.environment.terrain import lola
from perilune.formats.terrain_files import read_terrain
from perilune.orbits.clearance import lowest_pass

RADIUS = 1737.4
LABEL = """PDS_VERSION_ID = "PDS3"
/* heights are DN * SCALING_FACTOR; UNIT = FURLONG would be a comment */
^IMAGE = "PATCH.IMG"
OBJECT = IMAGE
  LINES = 40
  LINE_SAMPLES = 40
  SAMPLE_TYPE = LSB_INTEGER
  SAMPLE_BITS = 16
  UNIT = METER
  SCALING_FACTOR = 0.5
  OFFSET = 1737400.
END_OBJECT = IMAGE
OBJECT = IMAGE_MAP_PROJECTION
  MAP_PROJECTION_TYPE = "{kind}"
  MAP_RESOLUTION = 16 <pix/deg>
  MAP_SCALE = 2000 <m/pix>
  POSITIVE_LONGITUDE_DIRECTION = "EAST"
  CENTER_LATITUDE = {latitude} <deg>
  CENTER_LONGITUDE = {longitude} <deg>
  LINE_PROJECTION_OFFSET = {line} <pix>
  SAMPLE_PROJECTION_OFFSET = {sample} <pix>
END_OBJECT = IMAGE_MAP_PROJECTION
END
"""


def pixel_centres(pole):
    """Of a patch of 40 × 40 about a pole, or at 20° N, 210° E."""
    row, column = np.mgrid[:40, :40] + 0.5
    if not pole:
        return 20 - row / 16, 210 + column / 16
    x, y = 2.0 * (column - 20), 2.0 * (20 - row)
    latitude = pole * (90 - 2 * np.degrees(np.arctan(np.hypot(x, y) / (2 * RADIUS))))
    return latitude, np.degrees(np.arctan2(x, y) if pole < 0 else np.arctan2(x, -y))


def write_patch(folder, form, pole, heights_km):
    if form == "pds":
        where = (0, 180, 319.5, -480.5) if not pole else (90 * pole, 0, 19.5, 19.5)
        kind = "POLAR STEREOGRAPHIC" if pole else "SIMPLE CYLINDRICAL"
        keys = dict(zip(("latitude", "longitude", "line", "sample"), where, strict=True))
        np.round(heights_km * 2e3).astype("<i2").tofile(folder / "patch.img")
        (path := folder / "patch.lbl").write_text(LABEL.format(kind=kind, **keys), newline="\r\n")
    elif form == "npz":
        latitude, longitude = pixel_centres(0)
        path = folder / "patch.npz"
        np.savez(path, elev_km=heights_km[::-1], lat_deg=latitude[::-1, 0], lon_deg=longitude[0])
    else:
        tags = TiffImagePlugin.ImageFileDirectory_v2()
        tags[33550] = (2000.0, 2000.0, 0.0) if pole else (1 / 16, 1 / 16, 0.0)
        tags[33922] = (0.0, 0.0, 0.0, *((-4e4, 4e4) if pole else (210.0, 20.0)), 0.0)
        keys = (1024, 0, 1, 1, 3075, 0, 1, 15, 3081, 34736, 1, 0) if pole else (1024, 0, 1, 2)
        tags[34735], tags[34736] = (1, 1, 0, len(keys) // 4, *keys), (90.0 * pole,)
        values = heights_km * 1e3 if form == "metres" else heights_km + RADIUS
        Image.fromarray(values.astype("f4")).save(path := folder / "patch.tif", tiffinfo=tags)
    return path


def test_known_places_have_their_heights():
    assert lola().elevation_km(0.674, 23.473) == pytest.approx(-1.92, abs=0.03)  # Apollo 11
    assert lola().elevation_km(5.41, 201.37) == pytest.approx(10.5, abs=0.3)
    assert np.ptp(lola().elevation_km(-90, np.arange(360))) < 1e-9


@given(st.floats(-89.9, 89.9), st.floats(-180, 360))
def test_heights_are_the_grid_s_own(latitude, longitude):
    assert lola().elevation_km(latitude, longitude) == pytest.approx(
        lola_km(latitude, longitude), abs=1e-5
    )


@pytest.mark.parametrize(
    ("form", "pole"),
    [("npz", 0), *((form, pole) for form in ("pds", "metres", "radii") for pole in (0, -1, 1))],
)
def test_a_file_s_pixels_lie_where_it_says_with_lola_around_them(form, pole, tmp_path):
    places = pixel_centres(pole)
    heights = lola_km(*places) + np.random.default_rng(0).uniform(0.1, 0.6, (40, 40))
    terrain = read_terrain(write_patch(tmp_path, form, pole, heights))
    assert terrain.elevation_km(*places) == pytest.approx(heights, abs=5e-4)
    assert terrain.elevation_km(-30, 40) == lola().elevation_km(-30, 40)


def test_files_that_are_no_terrain_are_refused(tmp_path):
    heights = lola_km(*pixel_centres(0))
    with pytest.raises(InputError, match="check its units"):
        read_terrain(write_patch(tmp_path, "npz", 0, heights * 1e3))
    label = write_patch(tmp_path, "pds", 0, heights)
    (tmp_path / "patch.img").write_bytes(bytes(100))
    with pytest.raises(InputError, match="not the size that its label gives"):
        read_terrain(label)
    (tmp_path / "patch.img").unlink()
    with pytest.raises(InputError, match="is missing"):
        read_terrain(label)


@pytest.mark.parametrize("seed", range(4))
def test_the_lowest_pass_is_that_of_brute_force(seed):
    draw = np.random.default_rng(seed).uniform
    e = draw(0.0, 0.3)
    shape = perilune.Elements((RADIUS + draw(8, 15)) / (1 - e), e, *draw(0, 180, 3), 180.0)
    path = perilune.propagate(perilune.State.from_elements("2029-05-01", shape), 0.15)
    x, y, z = path.states(np.arange(path.start.tdb_s, path.stop.tdb_s, 0.05), frame="moon-me").T[:3]
    ground = lola_km(np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x)))
    least = np.min(np.sqrt(x * x + y * y + z * z) - RADIUS - ground)
    assert lowest_pass(path, lola()).clearance_km == pytest.approx(least, abs=0.04)
