# Shared by the job templates, which source it from the project's root.

# shard_of STAGE FLAGS...: prints this task's I/N.
# Slurm counts only the tasks of the latest submission, so N is kept in the work directory. A task
# that is submitted again alone then does the same share. NEUR2SP_SHARDS sets N outright.
shard_of() {
  local stage=$1 folder previous="" word count=$SLURM_ARRAY_TASK_COUNT
  shift
  folder="runs/slurm-$(printf '%s\n' "$@" | cksum | cut -d' ' -f1)"
  for word in "$@"; do
    if [[ $word == --workdir=* ]]; then folder=${word#*=}; fi
    if [[ $previous == --workdir ]]; then folder=$word; fi
    previous=$word
  done
  local record="$folder/slurm-$stage-shards-v1.txt" kept=0
  if [[ -f $record ]]; then read -r kept < "$record"; fi
  if [[ $kept =~ ^[1-9][0-9]*$ ]] && ((kept > count)); then count=$kept; fi
  count=${NEUR2SP_SHARDS:-$count}
  if ((SLURM_ARRAY_TASK_ID >= count)); then
    echo "Task $SLURM_ARRAY_TASK_ID is not one of $count. Set NEUR2SP_SHARDS to the array's size." >&2
    return 2
  fi
  mkdir -p -- "$folder" &&
    echo "$count" > "$record.$SLURM_ARRAY_TASK_ID" &&
    mv -- "$record.$SLURM_ARRAY_TASK_ID" "$record" &&
    echo "$SLURM_ARRAY_TASK_ID/$count"
}

# resumable COMMAND...: runs it. USR1, which warns of the time limit, stops it and requeues the job.
resumable() {
  local late=0 stopped=0 status=0 child=
  trap 'late=1; kill -TERM "$child" 2> /dev/null || true' USR1
  trap 'stopped=1; kill -TERM "$child" 2> /dev/null || true' TERM INT
  "$@" &
  child=$!
  # A signal may have come before the command's id was known.
  if ((late || stopped)); then kill -TERM "$child" 2> /dev/null || true; fi
  # A signal cuts a wait short, and the next one gives the command's own status.
  while kill -0 "$child" 2> /dev/null; do wait "$child" || true; done
  wait "$child" || status=$?
  trap - USR1 TERM INT
  if ((late && status && ${SLURM_RESTART_COUNT:-0} < ${NEUR2SP_REQUEUES:-20})); then
    scontrol requeue "$SLURM_JOB_ID"
  fi
  return "$status"
}
