"""`python -m jaxuise` is the `jaxuise` command."""

import sys

from jaxuise.cli import main

if __name__ == "__main__":
    sys.exit(main())
