"""The automatic route on measured records: python -m benchmarks.measured FOLDER [NAME ...]

FOLDER holds `benches/*.npz`, each with the arrays A B G C H dt Q R x0 P0 y u and the true input d.
`drive/` (comma2k19, at 2 Hz) and `heater/` (a TCLab's sine test) are taken too, if they are there.
"""

import argparse
import multiprocessing
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxuise as ju

TARGETS = {"house": 0.35, "house, d ≥ 0": 0.12, "arm": 0.065, "hammer": 1.0, "tanks": 0.52}
TARGETS |= {"drive": 0.075, "heater": 3.6}
COVERED, SECONDS = 0.75, 60


class Bench(NamedTuple):
    system: ju.System
    y: np.ndarray
    u: np.ndarray | None
    start: dict[str, Any]
    d: np.ndarray  # the first input, as it was recorded


def names(folder: Path) -> list[str]:
    found = sorted(path.stem for path in folder.glob("benches/*.npz"))
    found += ["house, d ≥ 0"] * ("house" in found)
    return sorted(found) + [name for name in ("drive", "heater") if (folder / name).is_dir()]


def load(folder: Path, name: str) -> Bench:
    if name == "drive":
        model, log = (
            ju.load_model(folder / "drive/drive.toml"),
            pd.read_csv(folder / "drive/drive_2hz.csv"),
        )
        acceleration = log["reference_speed_mps"].diff().shift(-1).to_numpy() / model.system.dt
        y = log[list(model.system.outputs)].to_numpy()
        return Bench(model.system, y, None, {"x0": model.x0, "P0": model.P0}, acceleration)
    if name == "heater":  # R is the variance of the thermistor's quantisation
        log = pd.read_csv(folder / "heater/tclab_sine_test_5min_period.csv")
        A = [[0.1659 * (-0.0417 - 0.00944), 0.1659 * 0.00944], [5.836 * 0.00944, -5.836 * 0.00944]]
        system = ju.discretize(
            A=A, G=[[0.1659 * 0.032], [0]], C=[[0, 1]], Q=0, R=0.32**2 / 12, dt=1
        )
        return Bench(
            system, (log["T1"] - log["T1"][0]).to_numpy(), None, {"P0": 0.1}, log["Q1"].to_numpy()
        )
    arrays = np.load(folder / "benches" / f"{name.split(',')[0]}.npz")
    system = ju.System(**{M: arrays[M] for M in "ABGCHQR"}, dt=float(arrays["dt"]))
    system = system.with_bounds({0: (0, None)}) if name.endswith("≥ 0") else system
    start = {"x0": arrays["x0"], "P0": arrays["P0"]}
    return Bench(system, arrays["y"], arrays["u"], start, arrays["d"][:, 0])


class Outcome(NamedTuple):
    prior: str
    rmse: float
    covered: float  # the share of the truth within two standard deviations
    seconds: float


def recover(bench: Bench) -> Outcome:
    began, (system, y, u, start, d) = time.perf_counter(), bench
    fit = ju.fit(system, y, u, **start, priors="auto", progress=False)
    estimate, known = ju.smooth(fit.system, y, u, **start), np.isfinite(d)
    error, band = (
        abs(np.asarray(estimate.d[:, 0]) - d)[known],
        np.asarray(estimate.d_std[:, 0])[known],
    )
    figures = np.sqrt(np.mean(error**2)), np.mean(error <= 2 * band), time.perf_counter() - began
    return Outcome(type(fit.system.priors[0]).__name__, *map(float, figures))


def _fresh(folder: Path, name: str) -> Outcome:
    jax.config.update("jax_enable_x64", True)
    warnings.showwarning = lambda message, *_: print(f"{name}: {message}", file=sys.stderr)
    return recover(load(folder, name))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="by default all")
    arguments = parser.parse_args()
    found = names(arguments.folder)
    if not found or set(arguments.names) - set(found):
        parser.error(f"{arguments.folder} holds these records: {'; '.join(found) or 'none'}")
    print("| record | prior | RMSE | in the band | time | target |\n" + "| --- " * 6 + "|")
    for name in arguments.names or found:
        # A process each, so that every record pays for its own compilation.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            prior, rmse, covered, seconds = pool.submit(_fresh, arguments.folder, name).result()
        missed = ["RMSE"] * (rmse > TARGETS.get(name, np.inf))
        missed += ["band"] * (covered < COVERED) + ["time"] * (seconds > SECONDS)
        verdict = f"missed: {', '.join(missed)}" if missed else "met"
        print(
            f"| {name} | {prior} | {rmse:.3g} | {covered:.0%} | {seconds:.0f} s | {verdict} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
