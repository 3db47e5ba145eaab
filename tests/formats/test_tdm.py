"""Tracking data messages."""

import re

import pytest

from perilune import InputError
from perilune.formats.tdm import read_tdm


def test_every_record_of_every_sample_is_read(data):
    paths = sorted((data / "ccsds" / "tdm").glob("TDM*"))
    assert len(paths) == 14
    for path in paths:
        pattern = "<observation>" if path.suffix == ".xml" else r"=\s*\d{4}-[\d-]+T\S+[ \t]+[-+\d]"
        read = sum(len(series.values) for each in read_tdm(path) for series in each.data.values())
        assert read == len(re.findall(pattern, path.read_text())), path.name


def test_both_encodings_agree(data):
    text, xml = (read_tdm(data / "tracking" / name) for name in ("noisy.tdm", "noisy.xml"))
    for a, b in zip(text, xml, strict=True):
        assert a.data.keys() == b.data.keys() == {"RANGE", "DOPPLER_INSTANTANEOUS"}
        assert a.data["RANGE"].values == pytest.approx(b.data["RANGE"].values, abs=1e-9)
        assert (a.data["RANGE"].tdb_s == b.data["RANGE"].tdb_s).all()


@pytest.mark.parametrize("name", ["noisy.tdm", "noisy.xml"])
def test_a_file_cut_short_is_refused(data, tmp_path, name):
    (tmp_path / name).write_bytes((data / "tracking" / name).read_bytes()[:5000])
    with pytest.raises(InputError, match="cut short"):
        read_tdm(tmp_path / name)
