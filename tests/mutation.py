"""Whether a paper's quick checks notice a fault that a test has put into the physics."""

from perilune.studies.validation import suite


def first_failure(paper):
    """Stops at the first check that fails, since that is enough to fail `validate --quick`."""
    checks = (
        check for part in suite._PAPERS[paper] for check in part(True, workers=None, progress=None)
    )
    return next((check.quantity for check in checks if not check.holds), None)
