"""The controllers that a setting can name."""

from perilune.operations.control import Controller
from perilune.operations.crossing import CrossingController
from perilune.operations.predictive import PredictiveController
from perilune.operations.settings import ControlRules

BUILT_IN = CrossingController, PredictiveController


def named_controller(rules: ControlRules) -> Controller:
    return (
        CrossingController(rules) if rules.controller == "crossing" else PredictiveController(rules)
    )
