"""`neur2sp sweep` as a script: python launch/sweep.py --flagfile=launch/flags/cflp_10_10.flags"""

import sys

from neur2sp_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["sweep", *sys.argv[1:]]))
