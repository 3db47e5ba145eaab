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
from .formats.files import load_baseline, read_state, read_trajectory, write_trajectory
from .formats.opm_writer import write_state
from .operations.control import BurnPlan, BurnRequest, Controller
from .operations.crossing import CrossingController
from .operations.predictive import PredictiveController
from .orbits.baseline import Baseline
from .orbits.design import build_baseline
from .orbits.eclipses import Eclipse, find_eclipses
from .orbits.families import Family
from .orbits.libration import libration_points, zero_velocity_curves
from .orbits.periodic import PeriodicOrbit
from .propagation.batch import propagate_batch
from .propagation.events import Apoapsis, Periapsis, PlaneCrossing, SphereCrossing, TrueAnomaly
from .propagation.result import BatchResult
from .propagation.single import Burn, propagate
from .propagation.status import Status
from .propagation.trajectory import Trajectory
from .report.saving import save_run
from .runs.cluster import cluster
from .runs.result import Result
from .runs.sweep import run_sweep
from .studies.avoidance import avoid
from .studies.burn import plan_burn
from .studies.capture.correct import correct_capture
from .studies.capture.fly import fly_capture
from .studies.capture.gateway_map import gateway_map
from .studies.capture.match import match_arrival
from .studies.deployment.check import check_deployment
from .studies.deployment.directions import deployment_directions
from .studies.deployment.recontact import recontact_map
from .studies.deployment.tolerance import deployment_tolerance
from .studies.deployment.zones import deployment_zones
from .studies.descent.orbit import descend_to_orbit
from .studies.descent.site import descend_to_site
from .studies.descent.survey import survey_descent
from .studies.disposal.check import check_disposal
from .studies.disposal.plan import plan_disposal
from .studies.disposal.survey import disposal_map
from .studies.loading import load_run
from .studies.maintenance import maintain
from .studies.reference import default_baseline
from .studies.rephasing import rephase
from .studies.screening import screen
from .studies.settings.capture import (
    ArrivalSettings,
    CaptureFlightSettings,
    CorrectionSettings,
    GatewayMapSettings,
)
from .studies.settings.debris import AvoidanceSettings, ScreeningSettings
from .studies.settings.deployment import (
    DeploymentSettings,
    DirectionSettings,
    RecontactMapSettings,
    ToleranceSettings,
    ZoneSettings,
)
from .studies.settings.descent import LowOrbitSettings, SiteSettings, SurveySettings
from .studies.settings.disposal import DisposalMapSettings, DisposalPlanSettings, DisposalSettings
from .studies.settings.maintenance import BurnSettings, MaintenanceSettings, RephasingSettings
from .studies.settings.validation import ValidationSettings
from .studies.validation.suite import validate

__version__: str

__all__ = [
    "CR3BP",
    "Apoapsis",
    "ArrivalSettings",
    "AvoidanceSettings",
    "Baseline",
    "BatchResult",
    "Bicircular",
    "Burn",
    "BurnPlan",
    "BurnRequest",
    "BurnSettings",
    "CaptureFlightSettings",
    "ComputationError",
    "Controller",
    "CorrectionSettings",
    "CrossingController",
    "DeploymentSettings",
    "DirectionSettings",
    "DisposalMapSettings",
    "DisposalPlanSettings",
    "DisposalSettings",
    "Eclipse",
    "Elements",
    "EphemerisModel",
    "Epoch",
    "Family",
    "GatewayMapSettings",
    "InputError",
    "LowOrbitSettings",
    "MaintenanceSettings",
    "Periapsis",
    "PeriluneError",
    "PeriodicOrbit",
    "PlaneCrossing",
    "PoweredModel",
    "PredictiveController",
    "RecontactMapSettings",
    "RephasingSettings",
    "Result",
    "ScreeningSettings",
    "SiteSettings",
    "SphereCrossing",
    "State",
    "Status",
    "SurveySettings",
    "ToleranceSettings",
    "Trajectory",
    "TrueAnomaly",
    "ValidationSettings",
    "ZoneSettings",
    "avoid",
    "build_baseline",
    "check_deployment",
    "check_disposal",
    "cluster",
    "correct_capture",
    "default_baseline",
    "deployment_directions",
    "deployment_tolerance",
    "deployment_zones",
    "descend_to_orbit",
    "descend_to_site",
    "disposal_map",
    "find_eclipses",
    "fly_capture",
    "gateway_map",
    "libration_points",
    "load_baseline",
    "load_run",
    "maintain",
    "match_arrival",
    "plan_burn",
    "plan_disposal",
    "propagate",
    "propagate_batch",
    "read_state",
    "read_trajectory",
    "recontact_map",
    "rephase",
    "run_sweep",
    "save_baseline",
    "save_run",
    "screen",
    "survey_descent",
    "validate",
    "write_state",
    "write_trajectory",
    "zero_velocity_curves",
]
