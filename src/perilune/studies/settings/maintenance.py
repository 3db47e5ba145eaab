"""Settings of `maintain`."""

from pydantic import Field

from perilune.operations.settings import ControlRules, ErrorModel
from perilune.runs.settings import Settings
from perilune.studies.settings.shared import BaselineChoice, ForceSettings


class _Size(Settings):
    trials: int = Field(default=100, ge=1, le=100_000, description="Monte Carlo trials.")
    revs: int = Field(
        default=112, ge=1, le=10_000, description="Revolutions to fly; 112 are two years."
    )
    seed: int = Field(default=1, ge=0, lt=2**63, description="Seed of the random draws.")


class MaintenanceSettings(ForceSettings, ControlRules, ErrorModel, BaselineChoice, _Size):
    pass
