#!/usr/bin/env bash
# Submits a Slurm array with one fold a task. The tasks add up in one workdir.
#
#   launch/slurm_array.sh [--dry-run] FOLDS --config=... --workdir=...
#
# GPUS (a task; 1), CPUS (4) and TIME (24:00:00) size the job. Slurm's SBATCH_* variables apply.
set -euo pipefail

run=()
if [[ ${1:-} == --dry-run ]]; then run=(printf '%q '); shift; fi
if [[ ! ${1:-} =~ ^[1-9][0-9]*$ ]]; then sed -n '2,6s/^# \?//p' "$0" >&2; exit 2; fi
folds=$1
shift
train=("${PYTHON:-python}" -m sleepjax.main "$@" "--config.cv.folds=$folds")

# Two minutes before the time limit, SIGTERM makes the task save a checkpoint.
"${run[@]}" sbatch --job-name=sleepjax "--array=0-$((folds - 1))" --ntasks=1 \
  "--gres=gpu:${GPUS:-1}" "--cpus-per-task=${CPUS:-4}" "--time=${TIME:-24:00:00}" \
  --signal=B:TERM@120 --requeue --wrap "exec ${train[*]@Q} --folds=\$SLURM_ARRAY_TASK_ID"
echo
