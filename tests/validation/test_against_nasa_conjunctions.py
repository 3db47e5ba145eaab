import csv

import pytest

import perilune
from perilune import InputError, ScreenSettings


@pytest.mark.slow
def test_the_probability_of_every_message(data, summary):
    with open(data / "conjunctions" / "expected.csv") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) > 20
    for row in rows:
        path = data / "conjunctions" / f"{row['Conjunction_ID']}.cdm"
        found = summary("screen", "--cdm", path, "--hard-body-m", row["HBR_m"])
        assert found["probability_2d"] == pytest.approx(float(row["Pc2D"]), rel=1e-5, abs=0)
        assert found["collision_probability"] == pytest.approx(
            float(row["PcSDMC"]), rel=0.12, abs=0
        )
        if float(row["Nc3D"]) > 100 * float(row["Pc2D"]):
            assert "may be far off" in found["warnings"][0]


def test_the_standard_s_samples_read_alike_in_kvn_and_xml(data):
    found = {
        path.name: perilune.screen(ScreenSettings(cdm=path, hard_body_m=20)).summary
        for path in (data / "ccsds" / "cdm").iterdir()
        if path.name in ("CDMExample1.txt", "CDMExample1.xml", "ION_SCV8_vs_STARLINK_1233.txt")
    }
    kvn, xml = found["CDMExample1.txt"], found["CDMExample1.xml"]
    assert kvn["collision_probability"] == xml["collision_probability"] > 0
    assert kvn["closest_km"] == pytest.approx(0.715, abs=0.002)


def test_a_message_s_own_radius_and_its_damage(data, tmp_path):
    path = next((data / "conjunctions").glob("000020580*"))
    assert perilune.screen(ScreenSettings(cdm=path)).summary["hard_body_m"] == 10
    text = path.read_text()
    for damaged, cause in (
        (text[: len(text) // 3], "1 objects, not 2|line"),
        (text[: text.rindex("CNDOT_NDOT")], "CNDOT_NDOT is missing"),
        (text.replace("EME2000", "TEME"), r"line \d+: the frame TEME"),
        (text.replace("HBR", ""), "--hard-body-m"),
    ):
        (tmp_path / "a.cdm").write_text(damaged)
        with pytest.raises(InputError, match=cause):
            perilune.screen(ScreenSettings(cdm=tmp_path / "a.cdm"))
