"""Settings of `validate`, which compares Perilune's results with those of five papers on the Gateway."""

from typing import Literal

from pydantic import Field

from perilune.runs.settings import Settings


class ValidateSettings(Settings):
    """Which of the papers' checks `validate` runs."""

    quick: bool = Field(
        default=False, description="Use fewer Monte Carlo trials, and skip the slow checks."
    )
    paper: Literal["avoidance", "deployment", "disposal", "descent", "capture"] | None = Field(
        default=None,
        description=(
            "Run only the checks of the Gateway paper on this topic.  [default: all five]"
        ),
    )
