#!/usr/bin/env bash
# Prepares the data here, then submits a Slurm array with one fold a task, all in one workdir.
#
#   launch/slurm_array.sh [--dry-run] FOLDS --config=... --workdir=...
#
# GPUS (a task; 1) and CPUS (4) size the job, and slurm_job.sh has more. SBATCH_* variables apply.
# shellcheck disable=SC2034
set -euo pipefail
# shellcheck source=launch/slurm_job.sh
source "$(dirname "$0")/slurm_job.sh"

dry=false
if [[ ${1:-} == --dry-run ]]; then dry=true; shift; fi
if [[ ! ${1:-} =~ ^[1-9][0-9]*$ ]]; then sed -n '2,6s/^# \?//p' "$0" >&2; exit 2; fi
folds=$1
shift

gpus=${GPUS:-1}
train=("$@" "--config.cv.folds=$folds")
job=("--array=0-$((folds - 1))" --ntasks=1)
last_word="--folds=\$SLURM_ARRAY_TASK_ID"
submit
