import numpy as np
import pytest

from perilune import InputError
from perilune.environment.gravity import load_gravity

ICGEM = """a comment that mentions a radius of 5
begin_of_head ====
earth_gravity_constant 0.49028D+13
radius 0.1738D+07
norm {norm}
end_of_head ====
gfc 0 0 1.0 0.0 0 0
gfc 2 0 {c20} 0.0 0 0
gfc 2 1 0.0 0.0 0 0
gfc 2 2 {c22} 0.0 0 0
"""
SHADR = "1738.0, 4902.8, 0, 2, 2, 1, 0, 0\n2, 0, -9e-5, 0, 0, 0\n2, 1, 0, 0, 0, 0\n2, 2, 3e-5, 0, 0, 0\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        SHADR,
        SHADR.replace("1738.0, 4902.8", "1738000.0, 4.9028e12").replace("\n", "\r\n"),
        ICGEM.format(norm="fully_normalized", c20=-9e-5, c22=3e-5),
        ICGEM.format(norm="unnormalized", c20=-9e-5 * 5**0.5, c22=3e-5 * (5 / 12) ** 0.5),
    ],
)
def test_every_form_gives_the_same_field(tmp_path, text, encoding):
    (tmp_path / "field").write_bytes(text.encode(encoding))
    field = load_gravity(2, tmp_path / "field")
    assert (field.gm_km3_s2, field.radius_km) == pytest.approx((4902.8, 1738.0))
    assert field.cosine[2] == pytest.approx([-9e-5, 0, 3e-5])
    assert not field.cosine[0].any()  # the central term is not counted twice


@pytest.mark.parametrize("norm", ["unnormalised", "unnormalized", "UNNORMALISED"])
def test_either_spelling_marks_a_field_as_unnormalised(tmp_path, norm):
    (tmp_path / "field").write_text(ICGEM.format(norm=norm, c20=-2e-4, c22=2e-5))
    expected = [-2e-4 / 5**0.5, 0, 2e-5 * (12 / 5) ** 0.5]
    assert load_gravity(2, tmp_path / "field").cosine[2] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "degree", "cause"),
    [
        (SHADR.replace("2, 2, 1, 0, 0", "2, 2, 2, 0, 0"), 2, "normalization state 2"),
        (SHADR.replace("2, 2, 1, 0, 0", "2, 2, 1, 180, 0"), 2, "reference longitude"),
        (SHADR, 3, "complete only to degree 2"),
        (SHADR[:-13], 2, "line 4"),
        (SHADR.replace("-9e-5", "abc"), 2, "line 2"),
        (SHADR.replace("1738.0, 4902.8", "6378.1, 398600.4"), 2, "not the Moon's"),
        ("hello\n", 2, "neither"),
        ("", 2, "neither"),
    ],
)
def test_refusals(tmp_path, text, degree, cause):
    (tmp_path / "field").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_gravity(degree, tmp_path / "field")


@pytest.mark.parametrize("name", ["GRGM660PRIM_to150.gfc", "gggrx_1200l_sha_20x20.tab"])
def test_other_grail_fields_are_close_to_the_default(data, name):
    theirs, ours = load_gravity(20, data / "gravity" / name), load_gravity(20)
    assert 0 < np.abs(theirs.cosine - ours.cosine).max() < 2e-8
    assert np.abs(theirs.sine - ours.sine).max() < 2e-8


def test_a_file_cut_below_its_header_s_degree_says_how_far_it_goes(data):
    with pytest.raises(InputError, match="only to degree 20"):
        load_gravity(21, data / "gravity" / "gggrx_1200l_sha_20x20.tab")
