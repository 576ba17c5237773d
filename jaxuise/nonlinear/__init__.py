"""Nonlinear systems, estimated by linearising them for the linear core."""
