#!/usr/bin/env bash
# Prepares the data here, then submits a Slurm array with one fold a task, all in one workdir.
#
#   launch/slurm_array.sh [--dry-run] FOLDS --config=... --workdir=...
#
# GPUS (a task; 1) and CPUS (4) size the job, and slurm_job.sh has more. SBATCH_* variables apply.
# shellcheck disable=SC2034,SC2154
set -euo pipefail
# shellcheck source=launch/slurm_job.sh
source "$(dirname "$0")/slurm_job.sh"

read_arguments "$@"
gpus=${GPUS:-1}
train=("${flags[@]}" "--config.cv.folds=$count")
job=("--array=0-$((count - 1))" --ntasks=1)
last_word="--folds=\$SLURM_ARRAY_TASK_ID"
submit
