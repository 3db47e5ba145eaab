"""The batch integrator, its events and its dense output."""
