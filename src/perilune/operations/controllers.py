"""The built-in station-keeping controllers, by the names that `--controller` takes."""

from typing import Any

from perilune.operations.control import Controller
from perilune.operations.crossing import CrossingController
from perilune.operations.predictive import PredictiveController
from perilune.operations.regulator import Regulator
from perilune.operations.settings import ControlRules

_BY_NAME: dict[str, Any] = {
    "crossing": CrossingController,
    "predictive": PredictiveController,
    "regulator": Regulator,
}
BUILT_IN = tuple(_BY_NAME.values())


def named_controller(rules: ControlRules) -> Controller:
    """The controller that `rules.controller` names, set up with those rules."""
    controller: Controller = _BY_NAME[rules.controller](rules)
    return controller
