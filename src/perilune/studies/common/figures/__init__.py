"""Figures that several topics show."""
