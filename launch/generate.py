"""`neur2sp generate` as a script. It takes the same flags, and `--flagfile`."""

import sys

from neur2sp_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["generate", *sys.argv[1:]]))
