#!/usr/bin/env bash
# The sweep on GPUs: sbatch launch/slurm/sweep.sbatch --flagfile=FILE --workdir=DIR
# SIGTERM comes two minutes before the limit; the job saves, and submitting it again resumes.
#SBATCH --job-name=neur2sp-sweep
#SBATCH --array=0-3
#SBATCH --gres=gpu:1
#SBATCH --cpus-per-task=4
#SBATCH --mem=16G
#SBATCH --time=08:00:00
#SBATCH --signal=B:TERM@120
#SBATCH --requeue
set -euo pipefail
exec python launch/sweep.py "$@" --shard="$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT"
