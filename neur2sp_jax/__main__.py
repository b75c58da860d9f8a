"""`python -m neur2sp_jax`."""

import sys

from neur2sp_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
