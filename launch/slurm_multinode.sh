#!/usr/bin/env bash
# Submits one Slurm job that shares every batch among the GPUs of several nodes.
#
#   launch/slurm_multinode.sh [--dry-run] NODES --config=... --workdir=...
#
# GPUS (a node; 4), CPUS (a GPU; 4) and TIME (24:00:00) size the job. SBATCH_* variables apply.
set -euo pipefail

run=()
if [[ ${1:-} == --dry-run ]]; then run=(printf '%q '); shift; fi
if [[ ! ${1:-} =~ ^[1-9][0-9]*$ ]]; then sed -n '2,6s/^# \?//p' "$0" >&2; exit 2; fi
nodes=$1
shift
train=("${PYTHON:-python}" -m sleepjax.main "$@")

# Under Slurm, JAX expects one process for each GPU.
"${run[@]}" sbatch --job-name=sleepjax "--nodes=$nodes" "--ntasks-per-node=${GPUS:-4}" \
  "--gres=gpu:${GPUS:-4}" "--cpus-per-task=${CPUS:-4}" "--time=${TIME:-24:00:00}" \
  --signal=TERM@120 --requeue --wrap "srun --kill-on-bad-exit ${train[*]@Q}"
echo
