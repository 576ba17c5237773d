"""The `jaxuise` command. JAX is imported only once the arguments have been understood."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from jaxuise.cli import terminal
from jaxuise.cli.arguments import parse
from jaxuise.errors import EstimationWarning, JaxuiseError


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 0 for success, 1 for an unsound result, 2 for an error."""
    terminal.tolerate_any_name()
    try:
        arguments = parse(argv)
        import jax

        with jax.enable_x64(True), warnings.catch_warnings():
            warnings.simplefilter("default", EstimationWarning)
            warnings.showwarning = lambda message, *_, **__: terminal.warn(str(message))
            sound = importlib.import_module(f"jaxuise.cli.{arguments.command}").run(arguments)
        sys.stdout.flush()
        return 0 if sound else 1
    except SystemExit as done:  # after the help or the version
        return int(done.code or 0)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        terminal.note("jaxuise: interrupted")
        return 130
    except JaxuiseError as cause:
        terminal.error(str(cause))
    except OSError as cause:
        terminal.error(f"{cause.filename}: {cause.strerror}." if cause.filename else str(cause))
    except (MemoryError, RuntimeError) as cause:
        if not isinstance(cause, MemoryError) and "RESOURCE_EXHAUSTED" not in str(cause):
            raise
        terminal.error("There is not enough memory. Split the record, or reduce the model.")
    return 2
