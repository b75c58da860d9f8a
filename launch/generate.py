"""`neur2sp generate` as a script: python launch/generate.py --flagfile=launch/flags/cflp_10_10.flags"""

import sys

from neur2sp_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["generate", *sys.argv[1:]]))
