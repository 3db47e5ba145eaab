"""Physical constants. Gravitational parameters are those of DE440."""

STANDARD_GRAVITY_M_S2 = 9.80665
LIGHT_KM_S = 299792.458
DAY_S = 86400.0
HOUR_S = 3600.0
YEAR_DAYS = 365.25
J2000_JD = 2451545.0

GM_MOON_KM3_S2 = 4902.800118
GM_EARTH_KM3_S2 = 398600.435507
GM_SUN_KM3_S2 = 132712440041.279419

# For each planet, the NAIF ID of its system's barycentre, and the system's GM in km³/s².
PLANETS = {
    "mercury": (1, 22031.868551),
    "venus": (2, 324858.592),
    "mars": (4, 42828.375816),
    "jupiter": (5, 126712764.1),
    "saturn": (6, 37940584.8418),
    "uranus": (7, 5794556.4),
    "neptune": (8, 6836527.10058),
}

MOON_RADIUS_KM = 1737.4
LUNAR_RELIEF_KM = 12.0  # all terrain lies closer than this to the mean sphere (-9.2 to +10.8 km)
EARTH_RADIUS_KM = 6378.1366
SUN_RADIUS_KM = 695700.0
EARTH_J2 = 1.08262539e-3

AU_KM = 149597870.7
SOLAR_PRESSURE_PA = 4.56e-6  # at 1 au

SIDEREAL_MONTH_DAYS = 27.321661
SYNODIC_MONTH_DAYS = 29.530589

# The mass ratio and the units of the Earth-Moon circular restricted three-body problem.
EARTH_MOON_MU = GM_MOON_KM3_S2 / (GM_EARTH_KM3_S2 + GM_MOON_KM3_S2)
LENGTH_UNIT_KM = 384400.0
TIME_UNIT_S: float = (LENGTH_UNIT_KM**3 / (GM_EARTH_KM3_S2 + GM_MOON_KM3_S2)) ** 0.5
SPEED_UNIT_KM_S = LENGTH_UNIT_KM / TIME_UNIT_S
