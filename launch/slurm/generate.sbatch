#!/usr/bin/env bash
# Labels on a CPU array: sbatch launch/slurm/generate.sbatch --flagfile=FILE --workdir=DIR
#SBATCH --job-name=neur2sp-generate
#SBATCH --array=0-15
#SBATCH --cpus-per-task=8
#SBATCH --mem=8G
#SBATCH --time=04:00:00
#SBATCH --requeue
set -euo pipefail
exec python launch/generate.py "$@" \
  --shard="$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT" --workers="$SLURM_CPUS_PER_TASK"
