"""Print the paper's Table 1 beside the published values, and draw its four figures."""

import argparse
from pathlib import Path

import jax

from benchmarks.paper import figures, table


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument(
        "--out", type=Path, default=Path("build/paper"), help="the figures' folder (%(default)s)"
    )
    folder = parser.parse_args().out
    jax.config.update("jax_enable_x64", True)
    print("\n".join(table.lines()))
    for path in figures.draw(folder):
        print(f"Drew {path}")


if __name__ == "__main__":
    main()
