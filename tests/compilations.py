"""Watch JAX for tracing and compilation."""

import contextlib

from jax import monitoring


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each function that is lowered or compiled in the block."""
    seen = []

    def listener(event, duration, **details):
        if event.endswith(("jaxpr_to_mlir_module_duration", "backend_compile_duration")):
            seen.append((event, details))

    monitoring.register_event_duration_secs_listener(listener)
    try:
        yield seen
    finally:
        monitoring.unregister_event_duration_listener(listener)
