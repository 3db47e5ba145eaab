"""`python -m perilune`."""

from perilune.cli.main import run

run()
