"""Compare southern L2 halo orbits by their station-keeping cost and their eclipses.

For each period, this designs a baseline in the ephemeris model, runs a station-keeping Monte Carlo
along it, and finds its eclipses. It prints the results, and saves a chart under the file name that
is given as its argument, or else as halo-choice.png.
"""

import sys

from matplotlib.figure import Figure

import perilune

PERIODS_DAYS = [6.2, 6.5624, 7.0, 7.38, 8.0, 9.5, 11.5, 12.0, 12.5, 13.0, 13.5, 14.0, 14.4, 14.7]
YEARS = 2
EXTRA_REVOLUTIONS = 7  # the controller targets perilunes beyond the last simulated revolution


def assess(period_days, trials=24):
    """The costs and eclipses of one halo, or None if it does not converge in the ephemeris model."""
    orbit = perilune.Family().find(period=period_days * 86400 / perilune.CR3BP().time_unit_s)
    revs = round(YEARS * 365.25 / period_days)
    try:
        baseline = perilune.build_baseline(orbit=orbit, revolutions=revs + EXTRA_REVOLUTIONS)
    except perilune.ComputationError:
        return None
    settings = perilune.MaintainSettings(trials=trials, revs=revs)
    station_keeping = perilune.maintain(settings, baseline=baseline).summary
    eclipses_min = [each.duration_min for each in perilune.find_eclipses(baseline.trajectory)]
    baseline_years = (revs + EXTRA_REVOLUTIONS) * period_days / 365.25
    return {
        "Δv (m/s a year)": station_keeping["annual_dv_m_s"],
        "Burns a year": station_keeping["burns_per_trial"] / YEARS,
        "Hours in shadow a year": sum(eclipses_min) / 60 / baseline_years,
        "Longest eclipse (h)": max(eclipses_min, default=0) / 60,
        "Lost trials": station_keeping["lost_trials"],
    }


def draw(results):
    """Plot the first four quantities of `assess` against the period."""
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    figure.suptitle("Southern L2 halos, without eclipse avoidance. Grey: no baseline converged.")
    quantities = next(filter(None, results.values()))
    for panel, name in zip(figure.subplots(2, 2, sharex=True).flat, quantities, strict=False):
        values = [row[name] if row else float("nan") for row in results.values()]
        panel.plot(list(results), values, "o-")
        for days, row in results.items():
            if not row:  # the band about 9.5 days covers the halos of 8.5 to 11 days
                panel.axvspan(days - 1, days + 1.5, color="0.92")
        panel.set(xlabel="Period (days)", ylabel=name, ylim=(0, None))
    return figure


if __name__ == "__main__":
    results = {days: assess(days) for days in PERIODS_DAYS}
    for days, row in results.items():
        print(days, row)
    draw(results).savefig(sys.argv[1] if sys.argv[1:] else "halo-choice.png")
