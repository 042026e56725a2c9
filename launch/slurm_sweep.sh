#!/usr/bin/env bash
# Checks a sweep and prepares its data here, then submits a Slurm array that shares out its folds.
#
#   launch/slurm_sweep.sh [--dry-run] TASKS --config=... --vary=... --workdir=...
#
# GPUS (a task; 1) and CPUS (4) size the job, and slurm_job.sh has more. SBATCH_* variables apply.
# shellcheck disable=SC2034,SC2154
set -euo pipefail
# shellcheck source=launch/slurm_job.sh
source "$(dirname "$0")/slurm_job.sh"

read_arguments "$@"
gpus=${GPUS:-1}
train=(sweep "${flags[@]}")
job=("--array=0-$((count - 1))" --ntasks=1)
last_word="--part=\$SLURM_ARRAY_TASK_ID/$count"
submit
