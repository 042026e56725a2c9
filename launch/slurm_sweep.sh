#!/usr/bin/env bash
# Checks a sweep and prepares its data here, then submits a Slurm array that shares out its folds.
#
#   launch/slurm_sweep.sh [--dry-run] TASKS --config=... --vary=... --workdir=...
#
# GPUS (a task; 1) and CPUS (4) size the job, and slurm_job.sh has more. SBATCH_* variables apply.
# shellcheck disable=SC2034
set -euo pipefail
# shellcheck source=launch/slurm_job.sh
source "$(dirname "$0")/slurm_job.sh"

dry=false
if [[ ${1:-} == --dry-run ]]; then dry=true; shift; fi
if [[ ! ${1:-} =~ ^[1-9][0-9]*$ ]]; then sed -n '2,6s/^# \?//p' "$0" >&2; exit 2; fi
tasks=$1
shift

gpus=${GPUS:-1}
train=(sweep "$@")
job=("--array=0-$((tasks - 1))" --ntasks=1)
last_word="--part=\$SLURM_ARRAY_TASK_ID/$tasks"
submit
