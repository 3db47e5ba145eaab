"""Every command's headline figures, computed again from the tables of its run folder.

Nothing here calls the code that made a summary. A figure is exact unless it is wrapped in `approx`,
which is where a table holds only samples of a curve.
"""

import re

import numpy as np
import pandas as pd
from pytest import approx
from scipy.integrate import dblquad

import perilune
from perilune.studies.catalogue import COMMANDS

DAY_S, YEAR_DAYS, G0_M_S2, MOON_RADIUS_KM = 86400.0, 365.25, 9.80665, 1737.4

# Headlines that no table could give, and where each is checked instead.
NOT_IN_TABLES = {
    "avoid": {"maneuver_needed", "safe"},  # by propagating the exported maneuver
    "burn": {"dv_m_s", "burn_needed"},  # one burn; by propagating the exported OPM
    "capture correct": {"share_corrected", "velocity_change_m_s", "in_science_orbit"},
    "capture fly": {"in_science_orbit"},  # by propagating the exported schedule
    "capture map": {"spirals"},  # the size of the grid that was asked for
    "capture match": {"capture_fraction", "join_gap_m_s", "propellant_kg"},  # a calibration
    "convert": {"rows", "max_error_km"},  # by reading the written file
    "descend orbit": {"lifetime_days"},  # by `lifetime` on the exported orbit
    "descend survey": {"departures"},  # the size of the grid that was asked for
    "fit": {"cr_area_mass_m2_kg"},  # against the simulated truth
    "inspect": {"usable", "segments"},  # they only choose the wording of the answer
    "orbit": {"stability_index"},  # against JPL's catalogue
    "propagate": {"distance_from_file_km"},
}
_WORDS = {"center", "ends_where", "family", "fate", "file", "format", "frame", "object", "orbit"}
_WORDS |= {"outlook", "status"}


def check(folder):
    """Assert that the summary follows from the tables, and that no headline is left out."""
    run = perilune.load_run(folder)
    if not run.tables or run.failure:
        return
    expected = RECOMPUTED[run.study](run.tables, run.summary, run.settings)
    for key, value in expected.items():
        assert _stated(run.summary, key) == _comparable(value), f"{run.study}: {key}"
    covered = {key.split(".")[0] for key in expected} | NOT_IN_TABLES.get(run.study, set())
    left_out = (headline_keys(run.study) & run.summary.keys()) - covered
    assert not left_out, f"compute these headlines of {run.study} from its tables too"


def headline_keys(name):
    """Of the numbers in a command's answer, and of those that a sweep shows."""
    command = COMMANDS[name]
    keys = [*command.headlines, *re.findall(r"{(\w+)", " ".join(command.answers))]
    return {key.split(".")[0] for key in keys if not key.endswith("epoch")} - _WORDS


def _stated(summary, key):
    for part in key.split("."):
        summary = summary[part]
    return summary


def _comparable(value):
    if isinstance(value, int | float | np.number | np.bool_):
        return approx(float(value), rel=1e-9, abs=1e-9) if np.isfinite(value) else None
    return value


def _spread(key, values):
    values = values[np.isfinite(values)]
    return {f"{key}.min": values.min(), f"{key}.mean": values.mean(), f"{key}.max": values.max()}


def _distribution(key, values):
    return _spread(key, values) | {f"{key}.p99": np.percentile(values, 99)}


def _radii(rows, suffix="_km"):
    return np.linalg.norm(rows[[axis + suffix for axis in "xyz"]], axis=1)


def _days_between(first, last):
    return perilune.Epoch.parse(last).seconds_since(perilune.Epoch.parse(first)) / DAY_S


def _trajectory(tables, *_):
    perilunes, eclipses = tables["perilunes"], tables["eclipses"]
    found = {}
    for body in ("earth", "moon"):
        minutes = eclipses[(eclipses.body == body) & (eclipses.shade == "penumbra")].duration_min
        found[f"{body}_eclipses"] = len(minutes)
        found[f"longest_{body}_eclipse_min"] = max(minutes, default=0.0)
    if len(perilunes) > 1:
        found |= _spread("perilune_radius_km", perilunes.radius_km)
        found |= _spread("period_days", perilunes.tdb_s.diff() / DAY_S)
    return found


def _baseline(tables, *_):
    return _trajectory(tables) | {"revolutions": len(tables["perilunes"]) - 1}


def _propagate(tables, summary, _):
    path = tables["path"]
    found = {"perilunes": len(tables["perilunes"]), "days": approx(path.days.max())}
    if summary["center"] == "moon":
        return found | {"final_distance_km": approx(_radii(path)[-1])}
    return found | {"final_distance_km": np.linalg.norm(summary["final_state"][:3])}


def _inspect(tables, *_):
    span_days = approx(tables["path"].days.max())
    return _trajectory(tables) | {"perilunes": len(tables["perilunes"]), "span_days": span_days}


def _orbit(tables, summary, _):
    rows, mu = tables["orbit"], summary["mu"]
    to_earth = _radii(rows.assign(x=rows.x + mu), "")
    to_moon = _radii(rows.assign(x=rows.x - 1 + mu), "")
    potential = rows.x**2 + rows.y**2 + 2 * (1 - mu) / to_earth + 2 * mu / to_moon
    return {
        "jacobi": (potential - rows.vx**2 - rows.vy**2 - rows.vz**2).mean(),
        "period_days": approx(rows.time.max() * 375190.26 / DAY_S),
        "perilune_radius_km": approx(384400.0 * to_moon.min(), rel=1e-3),
    }


def _family(tables, *_):
    days = tables["members"].period_days
    return {"members": len(days), "period_days.min": days.min(), "period_days.max": days.max()}


def _station_keeping(tables, summary, _):
    trials, revolutions = tables["trials"], tables["revolutions"]
    totals = revolutions.groupby("trial").burn_m_s.sum()
    assert totals.to_numpy() == approx(trials.total_dv_m_s.to_numpy())
    shifts_h = tables["plan"].set_index("revolution").shift_h if "plan" in tables else None
    wanted_h = 0.0 if shifts_h is None else revolutions.revolution.map(shifts_h)
    found = {
        "trials": len(trials),
        "lost_trials": trials.lost.sum(),
        "targeting_failures": (~revolutions.converged).sum(),
        "max_burn_m_s": revolutions.burn_m_s.max(),
        "max_phase_error_h": (revolutions.perilune_delay_h - wanted_h).abs().max(),
        # The span starts within a revolution of the first burn, which no table holds.
        "annual_dv_m_s": approx(
            totals.mean() * YEAR_DAYS / (6.5624 * summary["revolutions"]),
            rel=0.6 / summary["revolutions"],
        ),
    }
    return found | _distribution("total_dv_m_s", totals)


def _rephase(tables, summary, settings):
    shift = {"achieved_shift_h": tables["trials"].achieved_shift_h.mean()}
    return _station_keeping(tables, summary, settings) | shift


def _avoid(tables, summary, settings):
    trials = tables["trials"]
    found = _station_keeping(tables, summary, settings) | {
        "initial_dv_m_s": trials.initial_dv_m_s.mean(),
        "recovery_dv_m_s": trials.recovery_dv_m_s.mean(),
        "avoidance_dv_m_s": (trials.initial_dv_m_s + trials.recovery_dv_m_s).mean(),
        "min_miss_km": trials.achieved_miss_km.min(),
    }
    if "options" in tables:  # the exported maneuver is one of the options, from the estimate
        ranges = tables["range"]
        least_km = ranges[ranges.path == "maneuvered"].range_km.min()
        found["least_range_km"] = approx(least_km, rel=0.03)
        found["initial_dv_m_s"] = approx(found["initial_dv_m_s"], rel=1e-3)
        found["avoidance_dv_m_s"] = approx(found["avoidance_dv_m_s"], rel=1e-3)
    return found


def _screen(tables, summary, _):
    if "approaches" in tables:
        rows = tables["approaches"]
        never = np.prod(1.0 - rows.collision_probability.to_numpy(np.longdouble))
        probability = approx(float(1.0 - never), rel=1e-3)
        return {"closest_km": rows.miss_km.min(), "collision_probability": probability}
    miss, sigma = (tables["plane"][key].to_numpy() for key in ("miss_m", "sigma_m"))

    def density(radius, angle):
        offset = (radius * np.array([np.cos(angle), np.sin(angle)]) - miss) / sigma
        return radius * np.exp(-0.5 * offset @ offset) / (2 * np.pi * sigma.prod())

    probability = dblquad(density, 0, 2 * np.pi, 0, summary["hard_body_m"])[0]
    return {
        "closest_km": approx(np.linalg.norm(miss) / 1e3),
        "collision_probability": approx(probability, rel=1e-4),
    }


def _budget(tables, *_):
    trials, by_trial = tables["trials"], tables["trial_phases"].groupby("trial")
    return {
        "trials": len(trials),
        "failed_fraction": (trials.cause != "").mean(),
        **_distribution("total_dv_m_s", by_trial.dv_m_s.sum()),
        **_distribution("propellant_kg", by_trial.propellant_kg.sum()),
    }


def _releases(rows):
    return {"recontacts": rows.recontact_days.notna().sum(), "impacts": rows.impact.sum()}


def _deploy_check(tables, *_):
    cases = tables["cases"]
    return {
        "cases": len(cases),
        "safe_fraction": cases.safe.mean(),
        "min_range_km": cases.min_range_km.min(),
        **_releases(cases),
        **_spread("days_to_depart", cases.days_to_depart),
    }


def _deploy_tolerance(tables, summary, _):
    errors = tables["errors"].sort_values("magnitude_error_pct")
    passed = errors[(errors.safe_low >= summary["confidence"]).cummin()]
    return {key: passed[key].max() for key in ("magnitude_error_pct", "pointing_error_deg")}


def _deploy_zones(tables, *_):
    windows = tables["calendar"]
    first = windows[windows.revolution == windows.revolution.min()]
    open_h, until = 0.0, -np.inf
    for opens, hours in sorted(zip(first.opens, first.duration_h, strict=True)):
        start = 24.0 * _days_between(first.opens.iloc[0], opens)
        open_h += max(start + hours - max(start, until), 0.0)
        until = max(until, start + hours)
    # The zones are found in the CR3BP, and the windows on the baseline.
    return {"zone_count": windows.zone.nunique(), "green_time_h": approx(open_h, rel=0.05)}


def _deploy_map(tables, *_):
    rows = tables["directions"]
    area = np.cos(np.radians(rows.pitch_deg))
    return {
        "safe_fraction": np.average(rows.safe, weights=area),
        "recontact_fraction": np.average(rows.recontact_days.notna(), weights=area),
    }


def _deploy_directions(tables, summary, _):
    rows = tables["directions"]
    return {
        "directions": len(rows),
        **_releases(rows),
        **_spread("revs_to_recontact", rows.recontact_days / summary["period_days"]),
        **_spread("revs_to_depart", rows.days_to_depart / summary["period_days"]),
    }


def _escapes(rows, count):
    return {count: len(rows), "escape_fraction": rows.fate.str.contains("escape").mean()}


def _dispose_check(tables, *_):
    rows = tables["trials"]
    return _escapes(rows, "trials") | _spread("days_to_depart", rows.days_to_depart)


def _dispose_map(tables, *_):
    rows = tables["burns"]
    return _escapes(rows, "burns") | _spread("days_to_depart", rows.days_to_depart)


def _dispose_plan(tables, *_):
    confirmed = tables["candidates"].query("confirmed")
    return _escapes(tables["trials"], "trials") | {"dv_m_s": confirmed.dv_m_s.min()}


def _descend_survey(tables, summary, _):
    rows = tables["approaches"]
    return {
        "approach_fraction": len(rows) / summary["departures"],
        "landings": rows.landing_dv_m_s.count(),
        "stable_orbits": rows.stabilizing_dv_m_s.count(),
    }


def _powered_m_s(rows, settings):
    """By the rocket equation."""
    return G0_M_S2 * settings.isp_s * np.log(rows.mass_kg.max() / rows.mass_kg.min())


def _descend_site(tables, summary, settings):
    impulses = [burn["dv_m_s"] for burn in summary.get("burns", [])] or [
        summary["departure_dv_m_s"]
    ]
    total = sum(impulses) + _powered_m_s(tables["descent"], settings)
    assert total <= 1.01 * tables["alternatives"].total_dv_m_s.min()
    return {
        "total_dv_m_s": approx(total),
        "departure_dv_m_s": impulses[0],
        "flight_days": approx(tables["path"].days.max(), abs=0.01),  # with a short coast before
    }


def _descend_orbit(tables, summary, _):
    total = summary["departure_dv_m_s"] + summary["insertion_dv_m_s"]
    assert total <= 1.01 * tables["alternatives"].total_dv_m_s.min()
    return {
        "total_dv_m_s": total,
        "departure_dv_m_s": np.linalg.norm(summary["departure_dv_rotating_vnb_m_s"]),
        "flight_days": approx(
            _days_between(summary["departure_epoch"], summary["insertion_epoch"])
        ),
    }


def _ascend(tables, summary, settings):
    impulses = pd.DataFrame(summary["burns"])
    found = {
        "total_dv_m_s": approx(impulses.dv_m_s.sum() + _powered_m_s(tables["ascent"], settings)),
        "transfer_dv_m_s": impulses.dv_m_s[1:].sum(),
        "flight_days": approx(tables["path"].days.max(), abs=0.01),  # it shows a short coast after
    }
    if "stays" in tables:
        found["worst_dv_m_s"] = tables["stays"].total_dv_m_s.max()
    return found


def _transfer(tables, summary, _):
    burns = tables["burns"]
    sizes = np.linalg.norm(burns[[f"dv_j2000_{axis}_m_s" for axis in "xyz"]], axis=1)
    found = {
        "total_dv_m_s": sizes.sum(),
        "flight_days": approx(_days_between(summary["departure_epoch"], summary["arrival_epoch"])),
    }
    assert sizes.sum() <= 1.01 * tables["opportunities"].total_dv_m_s.min()
    if "ranges" in tables:
        missed = tables["ranges"].query("missed not in ('planned', 'none')")
        return found | {"min_missed_burn_range_km": missed.range_km.min()}
    outbound = "injection_dv_m_s" in summary
    # The speed near the Earth, from a parabola through the three rows that are nearest to it.
    near = tables["inertial_path"].iloc[:3] if outbound else tables["inertial_path"].iloc[:-4:-1]
    places = near[["x_km", "y_km", "z_km"]].to_numpy()
    speed = np.linalg.norm(np.polyfit((near.days - near.days.iloc[0]) * DAY_S, places, 2)[1])
    if not outbound:
        return found | {"entry_speed_km_s": approx(speed, rel=1e-3)}
    circular = np.sqrt(398600.44 / np.linalg.norm(places[0]))
    return found | {"injection_dv_m_s": approx(1e3 * (speed - circular), abs=5.0)}


def _thrusting(rows):
    return {
        "flight_days": rows.days.max() - rows.days.min(),
        "propellant_kg": rows.mass_kg.max() - rows.mass_kg.min(),
    }


def _capture_flight(tables, summary, _):
    cases = dict(list(tables["paths"].groupby("case", sort=False)))
    found = _thrusting(next(iter(cases.values())))
    for key in ("semi_major_axis_km", "inclination_deg") if "late" in cases else ():
        found[f"late.{key}"] = cases["late"][key].iloc[-1]
    return found


def _capture_spiral(tables, *_):
    return _thrusting(tables["path"]) | {
        "crossings": len(tables["crossings"]),
        "start.semi_major_axis_km": tables["path"].semi_major_axis_km.iloc[0],
    }


def _capture_map(tables, *_):
    rows = tables["crossings"]
    spreads = _spread("flight_days", rows.flight_days) | _spread("jacobi", rows.jacobi)
    return {"crossings": len(rows), **spreads}


def _capture_match(tables, *_):
    return {"nearest.score": tables["nearest"].score.min()}


def _lifetime(tables, summary, _):
    rows = tables["evolution"]
    found = {
        "flown_days": rows.days.max(),
        "lifetime_days": None if summary["fate"] == "survives" else rows.days.max(),
        "lowest_altitude_km": rows.lowest_altitude_km.min(),
        "highest_altitude_km": rows.highest_altitude_km.max(),
    }
    if "maneuvers" in tables:
        years = tables["held"].days.max() / YEAR_DAYS
        found["upkeep.annual_dv_m_s"] = tables["maneuvers"].dv_m_s.sum() / years
    return found


def _coverage(tables, summary, _):
    shares, gaps_h = {}, {}
    for observer, passes in tables["passes"].groupby("observer"):
        gaps, until = [], 0.0
        for rise, hours in sorted(zip(24.0 * passes.rise_days, passes.duration_h, strict=True)):
            gaps.append(max(rise - until, 0.0))
            until = max(until, rise + hours)
        gaps.append(24.0 * summary["days"] - until)
        shares[observer], gaps_h[observer] = 1.0 - sum(gaps) / (24.0 * summary["days"]), max(gaps)
    found = {"earth_fraction": shares.pop("Earth")}
    longest_h = max(hours for observer, hours in gaps_h.items() if observer != "Earth")
    return found | {"coverage_fraction": min(shares.values()), "longest_gap_h": longest_h}


def _sigmas(row, prefix=""):
    return {
        f"{prefix}{key}": approx(row[f"filtered_{key}"], rel=1e-6)
        for key in ("position_sigma_km", "velocity_sigma_cm_s")
    }


def _fit(tables, *_):
    return _sigmas(tables["uncertainty"].iloc[-1]) | {
        "rejected": tables["residuals"].rejected.sum()
    }


def _track(tables, summary, settings):
    rows, measured = tables["uncertainty"], tables["measurements"].days
    last = rows.iloc[(rows.days - measured.max()).abs().argmin()]
    step_h = 24.0 * np.median(np.diff(np.unique(measured)))
    hours = {"tracking_hours": approx(step_h * measured.nunique(), rel=0.01)}
    return (
        _sigmas(last) | _sigmas(rows.iloc[-1], "end_") | hours | {"days": approx(rows.days.max())}
    )


RECOMPUTED = {
    "ascend": _ascend,
    "avoid": _avoid,
    "baseline": _baseline,
    "budget": _budget,
    "burn": lambda *_: {},
    "capture correct": _capture_flight,
    "capture fly": _capture_flight,
    "capture map": _capture_map,
    "capture match": _capture_match,
    "capture spiral": _capture_spiral,
    "coverage": _coverage,
    "deploy check": _deploy_check,
    "deploy directions": _deploy_directions,
    "deploy map": _deploy_map,
    "deploy tolerance": _deploy_tolerance,
    "deploy zones": _deploy_zones,
    "descend orbit": _descend_orbit,
    "descend site": _descend_site,
    "descend survey": _descend_survey,
    "dispose check": _dispose_check,
    "dispose map": _dispose_map,
    "dispose plan": _dispose_plan,
    "family": _family,
    "fit": _fit,
    "inspect": _inspect,
    "lifetime": _lifetime,
    "maintain": _station_keeping,
    "orbit": _orbit,
    "propagate": _propagate,
    "rephase": _rephase,
    "screen": _screen,
    "track": _track,
    "transfer between": _transfer,
    "transfer home": _transfer,
    "transfer out": _transfer,
}
