#!/usr/bin/env bash
# Prepares the data here, then submits one Slurm job that shares each batch among several nodes.
#
#   launch/slurm_multinode.sh [--dry-run] NODES --config=... --workdir=...
#
# GPUS (a node; 4) and CPUS (a GPU; 4) size the job, and slurm_job.sh has more. SBATCH_* apply.
# shellcheck disable=SC2034,SC2154
set -euo pipefail
# shellcheck source=launch/slurm_job.sh
source "$(dirname "$0")/slurm_job.sh"

read_arguments "$@"
gpus=${GPUS:-4}
tasks=$gpus # One for each GPU, or one a node where there is none.
if [[ $gpus == 0 ]]; then tasks=1; fi
train=("${flags[@]}")
job=("--nodes=$count" "--ntasks-per-node=$tasks")
last_word=
submit
