"""`jaxuise demo`: the paper's fault example, simulated and estimated."""

import argparse

import jax
import numpy as np

import jaxuise as ju
from jaxuise.cli import files, terminal

_SETTLED = 20  # steps after which the start no longer matters


def run(arguments: argparse.Namespace) -> bool:
    files.require_output(arguments.plot, files.PICTURES)
    with terminal.working("Estimating"):
        system, d, _, x0, P0 = ju.examples.fault(arguments.case)
        truth = ju.simulate(system, jax.random.key(arguments.seed), d, x0=x0)
        estimate = ju.ulise(system, truth.y, x0=x0, P0=P0)
    # The last row of d needs a measurement beyond the record.
    errors = np.hstack([estimate.x - truth.x, estimate.d - d])[_SETTLED:-1]
    deviations = np.hstack([estimate.x_std, estimate.d_std])[_SETTLED:-1]
    terminal.say(
        f"ULISE on the fault example of Yong, Zhu and Frazzoli, case {arguments.case}:\n"
        f"{system.n} states x and {system.p} unknown inputs d, from {len(d)} steps of "
        f"{system.l} noisy sensors.\n"
    )
    heads = ("signal", "RMS error", "reported std")
    sizes = (np.sqrt(np.mean(values**2, axis=0)) for values in (errors, deviations))
    terminal.say(terminal.table(heads, system.states + system.inputs, *sizes))
    files.save_picture(arguments.plot, estimate, x=truth.x, d=d)
    terminal.say(f"\nBoth leave out the first {_SETTLED} steps. Wrote {arguments.plot}.")
    return bool(estimate.ok)
