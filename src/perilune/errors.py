"""The exceptions that Perilune raises: one for bad input, and one for a failed computation."""


class PeriluneError(Exception):
    """The base class of every error that Perilune raises on purpose."""


class InputError(PeriluneError, ValueError):
    """An argument, setting or input file is invalid.

    The message names the cause and the fix. The command exits with status 2 on this error.
    """


class ComputationError(PeriluneError, RuntimeError):
    """The input was valid, but a solver did not converge or a propagation failed.

    The command exits with status 1 on this error.
    """
