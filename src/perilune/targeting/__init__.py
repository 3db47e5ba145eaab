"""The targeter: it finds the impulsive trajectory of least total Δv that meets given constraints.

`problem` and `constraints` state the problem. `shooting` transcribes it by multiple shooting, in the
scaled unknowns of `coordinates`, and `solver` solves the nonlinear program that results. `optimiser`
joins those two, and `solution` propagates the answer from end to end and verifies it. `target` is the
public entry point, and `sampling` helps the studies to search for initial guesses.
"""
