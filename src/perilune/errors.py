"""The two ways in which Perilune refuses or fails."""


class PeriluneError(Exception):
    """Base of every error that Perilune raises on purpose."""


class InputError(PeriluneError, ValueError):
    """The request cannot be served as given. The message names the cause and the fix."""


class ComputationError(PeriluneError, RuntimeError):
    """The request was sound, but a solver or a propagation failed."""
