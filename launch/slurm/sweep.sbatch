#!/usr/bin/env bash
# The sweep on GPUs: sbatch launch/slurm/sweep.sbatch --flagfile=FILE --workdir=DIR
#SBATCH --job-name=neur2sp-sweep
#SBATCH --array=0-3
#SBATCH --gres=gpu:1
#SBATCH --cpus-per-task=4
#SBATCH --mem=16G
#SBATCH --time=08:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
source launch/slurm/task.sh
shard=$(shard_of sweep "$@")
resumable python launch/sweep.py "$@" --shard="$shard"
