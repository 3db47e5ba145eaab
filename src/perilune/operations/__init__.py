"""Closed-loop simulation of a spacecraft's operations, which several studies share.

It holds the station-keeping loop, its controllers, the error models, each trial's navigation filter,
and the propagation of uncertainty.
"""
