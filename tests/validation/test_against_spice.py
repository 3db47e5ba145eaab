import independent
import numpy as np
import pytest

import perilune
from perilune import EphemerisModel, Epoch, InputError, State, propagate_batch
from perilune.environment import frames
from perilune.environment.ephemeris import load_ephemeris
from perilune.environment.gravity import load_gravity
from perilune.propagation.batch import state_rates

TIMES = np.random.default_rng(1).uniform(8e8, 9e8, 40)
START = 823434931.0
APOLUNE = np.array([-10240.70486, 35957.919972, -60266.99954, 0.02348015, 0.05541602, 0.03979695])


@pytest.mark.parametrize(
    ("quantity", "body", "metres"),
    [("earth", "EARTH", 0.005), ("sun", "SUN", 0.05), ("jupiter", "5", 0.5)],
)
def test_fitted_positions(spice, quantity, body, metres):
    expected = np.array([spice.spkezr(body, t, "J2000", "NONE", "MOON")[0] for t in TIMES])
    position, velocity = load_ephemeris().evaluate(quantity, TIMES, 1)
    assert np.abs(position - expected[:, :3]).max() * 1e3 < metres
    assert np.abs(velocity - expected[:, 3:]).max() < 1e-8


@pytest.mark.parametrize(("frame", "name"), [("moon-pa", "MOON_PA"), ("moon-me", "MOON_ME")])
def test_lunar_axes_and_their_rates(spice, frame, name):
    expected = np.array([spice.sxform("J2000", name, t) for t in TIMES])
    matrix, rate = frames.axes(frame, TIMES, load_ephemeris())
    assert np.abs(matrix - expected[:, :3, :3]).max() < 1e-9
    assert np.abs(rate - expected[:, 3:, :3]).max() < 1e-13


def test_a_planetary_kernel_in_several_segments(spice, tmp_path):
    source = spice.dafopr(str(load_ephemeris().spk_path))
    target = spice.spkopn(str(tmp_path / "own.bsp"), "own", 0)
    spice.dafbfs(source)
    descriptors = []
    while spice.daffna():
        descriptors.append(spice.dafgs()[:5].copy())
    for descriptor in descriptors:
        for first, last in ((-10, 3), (3, 20)):
            spice.spksub(
                source, descriptor, "part", START + first * 86400, START + last * 86400, target
            )
    spice.spkcls(target)
    own = EphemerisModel(spk_file=tmp_path / "own.bsp")
    ends = [
        propagate_batch(m, APOLUNE, 6e5, start_times=START).states for m in (own, EphemerisModel())
    ]
    assert ends[0] == pytest.approx(ends[1], abs=1e-6)
    with pytest.raises(InputError, match=r"outside own\.bsp"):
        perilune.propagate(State(Epoch(START), APOLUNE), 30, own)


@pytest.mark.parametrize("degree", [2, 8, 150])
@pytest.mark.parametrize("direction", [(0.3, -0.5, 0.8), (0.003, 0.002, -1.0), (-1.0, 0.1, 0.0)])
def test_harmonics_are_the_gradient_of_the_potential(spice, degree, direction):
    turn = spice.pxform("MOON_PA", "J2000", START)
    fixed = 1770.0 * np.array(direction) / np.linalg.norm(direction)
    state = np.append(turn @ fixed, [0, 0, 0])
    with_field, without = (
        state_rates(EphemerisModel(degree=d), state, START)[0, 3:] for d in (degree, 0)
    )
    field = load_gravity(degree)
    expected = independent.gradient(lambda p: independent.harmonic_potential(field, p), fixed, 0.2)
    assert np.linalg.norm(turn.T @ (with_field - without) - expected) < 1e-6 * np.linalg.norm(
        expected
    )


def test_a_high_degree_field_is_finite_and_smooth_on_the_polar_axis(spice):
    pole = spice.pxform("MOON_PA", "J2000", START)[:, 2] * 1745.0
    states = np.array([[*pole, 0, 0, 0], [*(pole + 1e-6), 0, 0, 0]])
    on, beside = state_rates(EphemerisModel(degree=600), states, START)
    assert on == pytest.approx(beside, abs=1e-11)


def test_every_force_together_backwards_over_a_perilune(sized_spice):
    model = EphemerisModel(degree=4, cr_area_mass_m2_kg=0.02, planets=True, earth_j2=True)
    forces = {"field": load_gravity(4), "cr_area_mass": 0.02, "planets": True, "j2": True}
    expected = independent.propagate(sized_spice, APOLUNE, START, -5e5, **forces)
    ours = propagate_batch(model, APOLUNE, -5e5, start_times=START).states[0]
    assert np.linalg.norm(ours[:3] - expected[:3]) * 1e3 < 0.02
    plain = propagate_batch(
        EphemerisModel(degree=4, cr_area_mass_m2_kg=0.02), APOLUNE, -5e5, start_times=START
    )
    assert np.linalg.norm(plain.states[0, :3] - expected[:3]) * 1e3 > 2.0


def test_a_low_earth_orbit_with_j2_and_shadow(sized_spice):
    start = State(Epoch(START), [7000, 0, 0, 0, 6.5, 3.9], "earth").to(center="moon").vector
    forces = {"cr_area_mass": 1.0, "j2": True, "shadow": True}
    expected = independent.propagate(sized_spice, start, START, 7000.0, max_step=5.0, **forces)

    def miss_m(shadow):
        model = EphemerisModel(degree=0, cr_area_mass_m2_kg=1.0, earth_j2=True, shadow=shadow)
        end = propagate_batch(model, start, 7000.0, start_times=START).states[0]
        return np.linalg.norm(end[:3] - expected[:3]) * 1e3

    # The two models of the Earth's pole differ by a fraction of an arcsecond.
    assert miss_m(True) < 0.5 < 10 < miss_m(False)


def test_a_short_eclipse_is_not_stepped_over(spice, short_baseline):
    eclipse = perilune.find_eclipses(short_baseline.trajectory)[0]
    start = eclipse.entry.tdb_s - 4 * 3600
    state = short_baseline.trajectory.states(start)
    model = EphemerisModel(degree=0, cr_area_mass_m2_kg=1.0, shadow=True)
    ours = propagate_batch(model, state, 3e4, start_times=start, tolerance=1e-11).states[0]
    lit, shaded = (
        independent.propagate(spice, state, start, 3e4, max_step=30.0, cr_area_mass=1.0, shadow=s)
        for s in (False, True)
    )
    assert np.linalg.norm(ours[:3] - shaded[:3]) < 0.01 * np.linalg.norm(lit[:3] - shaded[:3])


@pytest.mark.parametrize(("body", "frame"), [("earth", "IAU_EARTH"), ("moon", "MOON_PA")])
def test_eclipses_against_the_occultation_search(sized_spice, tmp_path, body, frame):
    spice = sized_spice
    # A perilune two hours before a total lunar eclipse takes the orbit through both shadows.
    path = perilune.build_baseline("2026-03-03T09:00", revolutions=9, exact_epoch=True).trajectory
    perilune.write_trajectory(path, tmp_path / "path.bsp")
    spice.furnsh(str(tmp_path / "path.bsp"))
    try:
        for shade, kind in (("penumbra", "ANY"), ("umbra", "FULL")):
            window, found = spice.cell_double(2), spice.cell_double(200)
            spice.wninsd(path.start.tdb_s + 1, path.stop.tdb_s - 1, window)
            shapes = (body, "ELLIPSOID", frame, "SUN", "ELLIPSOID", "IAU_SUN")
            spice.gfoclt(kind, *shapes, "NONE", "-60000", 240.0, window, found)
            ours = [e for e in perilune.find_eclipses(path, (body,)) if e.shade == shade]
            assert len(found) > 0
            assert [t.tdb_s for e in ours for t in (e.entry, e.exit)] == pytest.approx(
                list(found), abs=0.01
            )
    finally:
        spice.unload(str(tmp_path / "path.bsp"))
