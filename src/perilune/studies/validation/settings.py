"""Settings of `validate`."""

from pydantic import Field

from perilune.runs.settings import Settings


class ValidateSettings(Settings):
    quick: bool = Field(
        default=False, description="Fewer trials, and so wider tolerances; skips the slow checks."
    )
