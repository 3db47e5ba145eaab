"""Figures of the `deploy` commands."""
