"""The mathematics of one step, as pure functions of NumPy or JAX arrays."""
