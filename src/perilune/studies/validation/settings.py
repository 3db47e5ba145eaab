"""Settings of `validate`."""

from typing import Literal

from pydantic import Field

from perilune.runs.settings import Settings


class ValidateSettings(Settings):
    quick: bool = Field(default=False, description="Fewer trials, and none of the slow checks.")
    paper: Literal["avoidance", "deployment", "disposal", "descent", "capture"] | None = Field(
        default=None, description="Only this one's checks.  [default: all five]"
    )
