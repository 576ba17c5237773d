"""The public estimators: check the arguments, call the core, return an `Estimate`."""
