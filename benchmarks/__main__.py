"""Time jaxuise against its peers. Every answer is checked before it is timed."""

import argparse
import importlib
import os
import sys
import time
from pathlib import Path

# By module. They are imported late, because JAX reads its device and precision on import.
_BENCHMARKS = {
    "speed": "batch batch_means long large large_means varying gaps multirate structure smoother "
    "smoother_growth online batch_memory long_memory",
    "online": "running running_slow_sensor running_gaps running_varying",
    "iterated": "bounded sparse",
    "nonlinear": "extended extended_input iterated_growth",
    "switched": "switched",
    "first": "first_call first_smooth second_length first_gradient command",
    "studies": "monte_carlo million",
    "learning": "gradient gradient_memory fit",
    "curves": "runs steps states accuracy",
}
_HOMES = {name: module for module, names in _BENCHMARKS.items() for name in names.split()}


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help=f"any of {', '.join(_HOMES)}; by default all")
    add("--device", default="cpu", choices=["cpu", "gpu", "cuda", "rocm", "tpu"])
    add("--quick", action="store_true", help="small sizes, at which the targets do not apply")
    add("--out", type=Path, default=Path("build"), metavar="DIR", help="by default build/")
    arguments = parser.parse_args()
    for name in set(arguments.names) - set(_HOMES):
        parser.error(f"there is no benchmark {name!r}; choose from {', '.join(_HOMES)}")
    return arguments


def main() -> int:
    """The status is 1 if a benchmark could not be run or gave a wrong answer."""
    arguments = _arguments()
    os.environ.update(  # the fresh processes inherit these
        JAX_PLATFORMS="cuda" if arguments.device == "gpu" else arguments.device,
        JAX_ENABLE_X64="1",
        JAX_ENABLE_COMPILATION_CACHE="0",
        XLA_PYTHON_CLIENT_PREALLOCATE="false",
    )
    import jax

    from benchmarks import measure, report

    try:
        about = report.machine() | {"quick": arguments.quick}
    except (RuntimeError, AssertionError):
        sys.exit(f"JAX finds no {arguments.device} device. Install its plugin for that device.")
    arguments.out.mkdir(parents=True, exist_ok=True)
    results, failures = {}, []
    for name in arguments.names or _HOMES:
        began = time.perf_counter()
        benchmark = getattr(importlib.import_module(f"benchmarks.{_HOMES[name]}"), name)
        try:
            results[name] = benchmark(arguments.quick)
        except ModuleNotFoundError as cause:
            failures.append(f"{name}: {cause}. Install the peers with pip install '.[bench]'.")
        except measure.WrongAnswer as cause:
            failures.append(f"{name}: {cause}")
        if name in results and arguments.quick:
            for figure in results[name].figures:
                figure.target = figure.aim = None
        report.save(results, about, arguments.out)
        jax.clear_caches()  # so that the next benchmark pays for its own compilation
        print(f"{name} took {time.perf_counter() - began:.0f} s", file=sys.stderr)
    report.draw(results, arguments.out / "benchmarks.png")
    print(report.heading(about), report.markdown(results), *failures, sep="\n\n")
    print(f"Wrote benchmarks.json, .md and .png in {arguments.out}", file=sys.stderr)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
