"""Simulation, estimation and the statistics of the errors, fused."""
