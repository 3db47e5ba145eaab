import numpy as np
import pytest
from scipy.integrate import solve_ivp

from perilune import (
    CR3BP,
    ComputationError,
    Family,
    InputError,
    correct_orbit,
    libration_points,
    propagate_batch,
    zero_velocity_curves,
)
from perilune.propagation.batch import state_rates

KINDS = [
    ("halo", "L1"),
    ("halo", "L2"),
    ("lyapunov", "L1"),
    ("lyapunov", "L2"),
    ("vertical", "L1"),
    ("vertical", "L2"),
    ("butterfly", "L2"),
    ("dro", "L2"),
]


@pytest.mark.parametrize("mu", [3.04e-6, CR3BP().mu, 0.3])
@pytest.mark.parametrize(("name", "point"), KINDS)
def test_members_are_periodic(mu, name, point):
    family = Family(name, point, model=CR3BP(mu))
    members = family.members[: 2 * len(family.members) // 3]
    assert len(members) > 25
    states = np.array([orbit.state for orbit in members])
    periods = [orbit.period for orbit in members]
    ends = propagate_batch(family.model, states, periods, impacts=False, tolerance=1e-13).states
    assert np.abs(ends - states).max() < 1e-6


@pytest.mark.parametrize("mu", [1e-9, CR3BP().mu, 0.5])
def test_libration_points_are_at_rest(mu):
    positions = np.array(list(libration_points(CR3BP(mu)).values()))
    assert np.abs(state_rates(CR3BP(mu), np.hstack([positions, 0 * positions]))).max() < 1e-12
    assert positions[2, 0] < -mu < positions[0, 0] < 1 - mu < positions[1, 0]


def test_the_gateway_orbit(nrho):
    assert nrho.period_days == pytest.approx(29.530589 * 2 / 9)
    assert nrho.state == pytest.approx([1.022028, 0, -0.182101, 0, -0.103271, 0], abs=1e-6)
    assert (nrho.perilune_radius_km, nrho.apolune_radius_km) == pytest.approx((3249, 71222), abs=1)
    direct = np.sort_complex(np.linalg.eigvals(nrho.monodromy))
    assert np.sort_complex(nrho.eigenvalues.round(4)) == pytest.approx(direct, abs=2e-4)


def test_each_family_has_its_shape():
    def path(family, **choice):
        orbit = family.matches(**choice)[0]
        return orbit.states(np.linspace(0, orbit.period, 400)) - [1 - orbit.model.mu, 0, 0, 0, 0, 0]

    assert np.array_equal(
        path(Family(branch="north"), period=2.0)[:, 2], -path(Family(), period=2.0)[:, 2]
    )
    vertical = path(Family("vertical"), jacobi=3.1)
    assert vertical[:, 2].max() == pytest.approx(-vertical[:, 2].min(), rel=1e-3)
    dro = path(Family("dro"), perilune_radius_km=70000)
    assert np.all(dro[:, 0] * dro[:, 4] - dro[:, 1] * dro[:, 3] < 0)
    wings = path(Family("butterfly"), period=3.3)
    lobes = wings[wings[:, 2] < -0.1, 0]
    assert lobes.min() < -0.02 and lobes.max() > 0.02  # one on each side of the Moon


def test_every_way_of_selecting_gives_the_same_orbit(nrho):
    for choice in ({"period": nrho.period}, {"perilune_radius_km": nrho.perilune_radius_km}):
        assert Family().find(**choice).state == pytest.approx(nrho.state, abs=1e-9)
    assert Family().find(jacobi=nrho.jacobi, member=2).state == pytest.approx(nrho.state, abs=1e-9)


def test_several_matches_are_listed():
    with pytest.raises(InputError, match=r"2 orbits match \(1: .*7504 km; 2: .*2404 km\)"):
        Family("halo", "L1").find(resonance="11:3")


def test_two_matches_between_neighbouring_members_are_both_found():
    lowest_member = min(orbit.jacobi for orbit in Family().members)
    assert len(Family().matches(jacobi=lowest_member - 1e-7)) == 2


def test_no_match_gives_the_range():
    with pytest.raises(InputError, match=r"from 1\.3\d+ to 3\.4155"):
        Family().find(period=5.0)


def test_stable_intervals_end_where_stability_does():
    # Trofimov and others: two intervals among the L2 NRHOs, and one among the L1 NRHOs.
    assert (
        sum(
            first.perilune_radius_km > 1737.4
            for first, _ in Family("halo", "L1").stable_intervals()
        )
        == 1
    )
    (outer, inner), _ = Family().stable_intervals()
    for edge, inward in ((outer, -5.0), (inner, 5.0)):
        inside, outside = (
            Family().find(perilune_radius_km=edge.perilune_radius_km + s * inward) for s in (1, -1)
        )
        assert inside.stability_index == pytest.approx(1.0, abs=1e-9)
        assert outside.stability_index > 1.00001


@pytest.mark.parametrize(
    ("degrees", "hours"), [(0, 0), (120, 3.3), (140, 8.0), (163, 31.8), (200, 131.2), (220, 149.5)]
)
def test_true_anomalies_in_hours_past_perilune(nrho, degrees, hours):
    found = nrho.locate(true_anomaly_deg=degrees)
    assert found == pytest.approx(nrho.locate(hours_past_perilune=hours), abs=0.1 * 3600 / 375190)


def test_eccentric_anomaly_follows_kepler_s_equation(nrho):
    since = nrho.locate(eccentric_anomaly_deg=90) - nrho.perilune_time
    assert 2 * np.pi * since / nrho.period == pytest.approx(np.pi / 2 - 0.913, abs=1e-3)


@pytest.mark.parametrize(("kind", "way"), [("unstable", 1), ("stable", -1)])
def test_a_manifold_grows_by_the_eigenvalue(nrho, kind, way):
    starts = nrho.manifold(kind, count=5, offset_km=0.01)
    on_orbit = starts.mean(axis=0)
    ends = propagate_batch(nrho.model, starts[0], way * nrho.period, tolerance=1e-14).states
    assert ends - on_orbit == pytest.approx(
        nrho.eigenvalues[0].real * (starts[0] - on_orbit), rel=1e-2, abs=1e-9
    )


@pytest.mark.parametrize(("jacobi", "count"), [(3.20, 3), (3.18, 2), (3.10, 1), (3.0, 2), (2.9, 0)])
def test_zero_velocity_curves_open_in_turn(jacobi, count):
    curves = zero_velocity_curves(jacobi)
    assert len(curves) == count
    for curve in curves:
        assert CR3BP().jacobi(np.pad(curve, ((0, 0), (0, 4)))) == pytest.approx(jacobi, abs=1e-7)


def closure(orbit):
    mu = orbit.model.mu

    def rates(t, s):
        earth, moon = s[:3] + mu * np.eye(3)[0], s[:3] - (1 - mu) * np.eye(3)[0]
        gravity = (1 - mu) * earth / np.linalg.norm(earth) ** 3 + mu * moon / np.linalg.norm(
            moon
        ) ** 3
        return [*s[3:], *(np.array([s[0] + 2 * s[4], s[1] - 2 * s[3], 0]) - gravity)]

    end = solve_ivp(rates, (0, orbit.period), orbit.state, "DOP853", rtol=1e-12, atol=1e-12).y[
        :, -1
    ]
    return np.abs(end - orbit.state).max()


@pytest.mark.parametrize(
    "family",
    [
        *(Family(name, point) for name in ("axial", "vertical") for point in ("L3", "L5")),
        Family("long", "L5"),
        Family("dragonfly"),
        *(
            Family("resonant", branch=side, ratio=ratio)
            for side in ("east", "west")
            for ratio in ("1:2", "3:1")
        ),
    ],
    ids=str,
)
def test_a_middle_member_closes_with_scipy(family):
    orbit = family.members[len(family.members) // 2]
    assert closure(orbit) < 1e-6
    if family.point == "L5":
        assert orbit.states(np.linspace(0, orbit.period, 99))[:, 1].mean() < 0
    if family.name == "dragonfly":
        assert orbit.states(np.linspace(0, orbit.period, 99))[:, 2].mean() < 0


def test_a_far_l1_halo_is_taken_only_when_asked_for():
    family = Family("halo", "L1")
    assert (
        family.find(perilune_radius_km=9e3).jacobi
        > 2.99
        > family.find(perilune_radius_km=9e3, member=2).jacobi
    )
    assert family.find(jacobi=1.0).period == pytest.approx(3.112, abs=2e-3)


@pytest.mark.parametrize("seed", range(6))
def test_a_rounded_state_from_anywhere_on_an_orbit_is_corrected_back_to_it(seed):
    draw = np.random.default_rng(seed)
    family = [Family(), Family("dro"), Family("axial", "L4"), Family("lyapunov", "L1")][seed % 4]
    orbit = family.members[draw.integers(len(family.members) // 4, len(family.members) // 2)]
    found = correct_orbit(orbit.states(draw.uniform(0, orbit.period)).round(4), orbit.period)
    assert closure(found) < 1e-6 and found.period == orbit.period
    assert found.jacobi == pytest.approx(orbit.jacobi, abs=1e-6)


def test_a_state_near_no_orbit_is_refused():
    with pytest.raises(ComputationError, match="no periodic orbit"):
        correct_orbit([1.3, 0.2, 0.3, 0.9, 0.1, -0.4], 1.0)
    with pytest.raises(InputError, match="length unit"):
        correct_orbit([392000, 0, -70000, 0, -0.1, 0], 1.5)
