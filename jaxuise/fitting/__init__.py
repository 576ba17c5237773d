"""Fit noise levels and physical parameters to records."""
