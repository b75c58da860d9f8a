#!/usr/bin/env bash
# Merges the sweep's shards and solves: sbatch launch/slurm/finish.sbatch --flagfile=FILE --workdir=DIR
#SBATCH --job-name=neur2sp-finish
#SBATCH --cpus-per-task=8
#SBATCH --mem=8G
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
source launch/slurm/task.sh
resumable python launch/sweep.py "$@" --merge
resumable python launch/solve.py "$@" --verify=8 --workers="$SLURM_CPUS_PER_TASK"
