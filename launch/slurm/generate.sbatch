#!/usr/bin/env bash
# Labels on a CPU array: sbatch launch/slurm/generate.sbatch --flagfile=FILE --workdir=DIR
#SBATCH --job-name=neur2sp-generate
#SBATCH --array=0-15
#SBATCH --cpus-per-task=8
#SBATCH --mem=8G
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
source launch/slurm/task.sh
shard=$(shard_of generate "$@")
resumable python launch/generate.py "$@" --shard="$shard" --workers="$SLURM_CPUS_PER_TASK"
