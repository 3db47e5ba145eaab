# The public API. `__init__.py` imports these names as they are used.

from .dynamics.bicircular import Bicircular
from .dynamics.cr3bp import CR3BP
from .dynamics.ephemeris_model import EphemerisModel
from .dynamics.powered import PoweredModel
from .environment.elements import Elements
from .environment.epoch import Epoch
from .environment.state import State
from .errors import ComputationError, InputError, PeriluneError
from .formats.baseline_file import save_baseline
from .formats.files import load_baseline, read_state, read_trajectory
from .formats.opm_writer import write_state
from .formats.writing import write_trajectory
from .operations.control import BurnPlan, BurnRequest, Controller
from .operations.crossing import CrossingController
from .operations.predictive import PredictiveController
from .operations.regulator import Regulator
from .orbits.baseline import Baseline
from .orbits.correction import correct_orbit
from .orbits.design import build_baseline
from .orbits.eclipses import Eclipse, find_eclipses
from .orbits.families import Family
from .orbits.libration import libration_points, zero_velocity_curves
from .orbits.periodic import PeriodicOrbit
from .propagation.batch import propagate_batch
from .propagation.burn import Burn
from .propagation.events import Apoapsis, Periapsis, PlaneCrossing, SphereCrossing, TrueAnomaly
from .propagation.result import BatchResult
from .propagation.single import propagate
from .propagation.status import Status
from .propagation.trajectory import Trajectory
from .runs.cluster import cluster
from .runs.result import Result
from .runs.sweep import run_sweep
from .studies.budget.budget import budget
from .studies.budget.settings import BudgetSettings
from .studies.capture.correct import capture_correct
from .studies.capture.fly import capture_fly
from .studies.capture.map import capture_map
from .studies.capture.match import capture_match
from .studies.capture.settings import (
    CaptureCorrectSettings,
    CaptureFlySettings,
    CaptureMapSettings,
    CaptureMatchSettings,
    CaptureSpiralSettings,
)
from .studies.capture.spiral import capture_spiral
from .studies.common.reference import default_baseline
from .studies.debris.avoid import avoid
from .studies.debris.screen import screen
from .studies.debris.settings import AvoidSettings, ScreenSettings
from .studies.deployment.check import deploy_check
from .studies.deployment.directions import deploy_directions
from .studies.deployment.map import deploy_map
from .studies.deployment.settings import (
    DeployCheckSettings,
    DeployDirectionsSettings,
    DeployMapSettings,
    DeployToleranceSettings,
    DeployZonesSettings,
)
from .studies.deployment.tolerance import deploy_tolerance
from .studies.deployment.zones import deploy_zones
from .studies.descent.ascend import ascend
from .studies.descent.orbit import descend_orbit
from .studies.descent.settings import (
    AscendSettings,
    DescendOrbitSettings,
    DescendSiteSettings,
    DescendSurveySettings,
)
from .studies.descent.site import descend_site
from .studies.descent.survey import descend_survey
from .studies.disposal.check import dispose_check
from .studies.disposal.map import dispose_map
from .studies.disposal.plan import dispose_plan
from .studies.disposal.settings import DisposeCheckSettings, DisposeMapSettings, DisposePlanSettings
from .studies.lunar_orbits.coverage import coverage
from .studies.lunar_orbits.lifetime import lifetime
from .studies.lunar_orbits.settings import CoverageSettings, LifetimeSettings
from .studies.maintenance.burn import burn
from .studies.maintenance.maintain import maintain
from .studies.maintenance.rephase import rephase
from .studies.maintenance.settings import BurnSettings, MaintainSettings, RephaseSettings
from .studies.navigation.fit import fit
from .studies.navigation.settings import FitSettings, TrackSettings
from .studies.navigation.track import track
from .studies.run_folders import load_run, save_run
from .studies.transfer.between import transfer_between
from .studies.transfer.earth import transfer_home, transfer_out
from .studies.transfer.settings import (
    TransferBetweenSettings,
    TransferHomeSettings,
    TransferOutSettings,
)
from .studies.validation.settings import ValidateSettings
from .studies.validation.suite import validate
from .targeting.constraints import Altitude, Condition, FlightPathAngle, Inclination, SemiMajorAxis
from .targeting.problem import Node
from .targeting.solution import Solution
from .targeting.target import target

__version__: str

__all__ = [
    "CR3BP",
    "Altitude",
    "Apoapsis",
    "AscendSettings",
    "AvoidSettings",
    "Baseline",
    "BatchResult",
    "Bicircular",
    "BudgetSettings",
    "Burn",
    "BurnPlan",
    "BurnRequest",
    "BurnSettings",
    "CaptureCorrectSettings",
    "CaptureFlySettings",
    "CaptureMapSettings",
    "CaptureMatchSettings",
    "CaptureSpiralSettings",
    "ComputationError",
    "Condition",
    "Controller",
    "CoverageSettings",
    "CrossingController",
    "DeployCheckSettings",
    "DeployDirectionsSettings",
    "DeployMapSettings",
    "DeployToleranceSettings",
    "DeployZonesSettings",
    "DescendOrbitSettings",
    "DescendSiteSettings",
    "DescendSurveySettings",
    "DisposeCheckSettings",
    "DisposeMapSettings",
    "DisposePlanSettings",
    "Eclipse",
    "Elements",
    "EphemerisModel",
    "Epoch",
    "Family",
    "FitSettings",
    "FlightPathAngle",
    "Inclination",
    "InputError",
    "LifetimeSettings",
    "MaintainSettings",
    "Node",
    "Periapsis",
    "PeriluneError",
    "PeriodicOrbit",
    "PlaneCrossing",
    "PoweredModel",
    "PredictiveController",
    "Regulator",
    "RephaseSettings",
    "Result",
    "ScreenSettings",
    "SemiMajorAxis",
    "Solution",
    "SphereCrossing",
    "State",
    "Status",
    "TrackSettings",
    "Trajectory",
    "TransferBetweenSettings",
    "TransferHomeSettings",
    "TransferOutSettings",
    "TrueAnomaly",
    "ValidateSettings",
    "ascend",
    "avoid",
    "budget",
    "build_baseline",
    "burn",
    "capture_correct",
    "capture_fly",
    "capture_map",
    "capture_match",
    "capture_spiral",
    "cluster",
    "correct_orbit",
    "coverage",
    "default_baseline",
    "deploy_check",
    "deploy_directions",
    "deploy_map",
    "deploy_tolerance",
    "deploy_zones",
    "descend_orbit",
    "descend_site",
    "descend_survey",
    "dispose_check",
    "dispose_map",
    "dispose_plan",
    "find_eclipses",
    "fit",
    "libration_points",
    "lifetime",
    "load_baseline",
    "load_run",
    "maintain",
    "propagate",
    "propagate_batch",
    "read_state",
    "read_trajectory",
    "rephase",
    "run_sweep",
    "save_baseline",
    "save_run",
    "screen",
    "target",
    "track",
    "transfer_between",
    "transfer_home",
    "transfer_out",
    "validate",
    "write_state",
    "write_trajectory",
    "zero_velocity_curves",
]
