"""Table 1: the steady variances of each filter on the six fault systems."""

import numpy as np

import jaxuise as ju
from benchmarks.paper import filters, printed
from benchmarks.paper.published import TABLE

STEPS = 200  # the slowest pole is 0.8, so the variances have long settled
_LIBRARY = {"ULISE": "ulise", "PLISE": "plise"}
_PLAIN = {"CYWZ": filters.cywz, "GDM": filters.gdm, "YZF": filters.yzf, "Alg. 2": printed.plise}


def run(name: str, example: ju.examples.Example, y: np.ndarray) -> filters.Track:
    """One filter on one record, without the last row of d, which some cannot finish."""
    system, _, u, x0, P0 = example
    if name in _PLAIN:
        found = _PLAIN[name](filters.Model.of(system), y, x0, P0)
    else:
        found = getattr(ju, _LIBRARY[name])(system, y, u, x0=x0, P0=P0, full_cov=True)
    x, x_cov, d, d_cov = (np.asarray(getattr(found, field)) for field in filters.Track._fields)
    return filters.Track(x, x_cov, d[: len(y) - 1], d_cov[: len(y) - 1])


def variances(case: int, name: str) -> np.ndarray:
    found = run(name, ju.examples.fault(case), np.zeros((STEPS, 5)))
    return np.concatenate([np.diag(found.x_cov[-1]), np.diag(found.d_cov[-1])])


def lines() -> list[str]:
    """Each entry as computed, with the published value beside it and a star where they differ."""
    heads = [f"Px{i}{i}" for i in range(1, 6)] + [f"Pd{i}{i}" for i in range(1, 4)]
    shown = [" " * 10 + "".join(f"{head:<15}" for head in heads).rstrip()]
    equal = total = 0
    for (case, name), published in TABLE.items():
        for label in (name, "Alg. 2") if name == "PLISE" else (name,):
            theirs = [f"{value:.4f}" for value in published]
            if label == "FSY":
                cells = [f"     -/{value}  " for value in theirs]
            else:
                pairs = list(zip((f"{v:.4f}" for v in variances(case, label)), theirs, strict=True))
                cells = [f"{a}/{b}{' ' if a == b else '*'} " for a, b in pairs]
                equal, total = equal + sum(a == b for a, b in pairs), total + len(pairs)
            shown.append(f"H{case} {label:<7}{''.join(cells)}".rstrip())
    return [
        "Table 1, as computed/published",
        *shown,
        f"{equal} of {total} entries agree to four decimals; * marks the others.",
        "PLISE is the library's, with its true covariance. Alg. 2 is PLISE as printed.",
        "FSY is shown as published only: the paper does not give its equations.",
    ]
