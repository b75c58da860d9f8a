#!/usr/bin/env bash
# Submits all three jobs in order: launch/slurm/submit.sh --flagfile=FILE --workdir=DIR
set -euo pipefail
labels=$(sbatch --parsable launch/slurm/generate.sbatch "$@")
sweep=$(sbatch --parsable --dependency="afterok:${labels%%;*}" launch/slurm/sweep.sbatch "$@")
sbatch --dependency="afterok:${sweep%%;*}" launch/slurm/finish.sbatch "$@"
