"""Equations of motion, and the lane arithmetic that they are written in."""
