# shellcheck shell=bash
# What the Slurm launchers share. They source this file.
#
# TIME (24:00:00) limits one run of a job. GRACE (300) seconds before that, the job saves and puts
# itself back in the queue, at most RESTARTS (20) times. PYTHON names the interpreter.

# shellcheck source=launch/quoted.sh
source "$(dirname "${BASH_SOURCE[0]}")/quoted.sh"

# Sets `dry`, `count` and the array `flags` from [--dry-run] COUNT FLAGS..., or prints the usage.
# shellcheck disable=SC2034
read_arguments() {
  dry=false
  if [[ ${1:-} == --dry-run ]]; then dry=true; shift; fi
  if [[ ! ${1:-} =~ ^[1-9][0-9]*$ ]]; then sed -n '2,6s/^# \{0,1\}//p' "$0" >&2; exit 2; fi
  count=$1
  flags=("${@:2}")
}

# Runs inside the job: run_until_done GRACE RESTARTS SRUN_ARGUMENTS...
run_until_done() {
  local grace=$1 restarts=$2 job=$SLURM_JOB_ID short_of_time=false status=0 step
  shift 2
  # An array's last task has the id of the whole array.
  if [[ -n ${SLURM_ARRAY_JOB_ID:-} ]]; then job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID; fi
  # Only the warning before the time limit is USR1. scancel sends TERM, which ends the job.
  trap 'short_of_time=true' USR1
  trap 'wait; exit 143' TERM
  srun --kill-on-bad-exit "$@" &
  step=$!
  wait "$step" || status=$?
  $short_of_time || return "$status"

  scancel --signal=TERM "$job"
  # If the checkpoint takes too long, the job goes on from the one before.
  for ((second = 0; second < grace * 2 / 3; second++)); do
    if ! kill -0 "$step" 2>/dev/null; then
      if wait "$step"; then return 0; fi
      break
    fi
    sleep 1
  done
  if ((${SLURM_RESTART_COUNT:-0} >= restarts)); then
    echo "Not finished after $restarts restarts. Submit the same command again to go on." >&2
    return 143
  fi
  echo "The time limit is near, so job $job goes back into the queue." >&2
  scontrol requeue "$job"
}

# Prepares the data on this machine, then submits. The caller sets the arrays `train` (sleepjax's
# arguments) and `job` (sbatch's), `gpus` (a node), and `last_word`, which the job's shell expands.
# shellcheck disable=SC2154
submit() {
  local run=(command) cpus=${CPUS:-4} grace=${GRACE:-300} restarts=${RESTARTS:-20} script
  local command=("${PYTHON:-python}" -m sleepjax.main "${train[@]}")
  if [[ ! $grace$restarts$cpus$gpus =~ ^[0-9]+$ ]]; then
    echo "GPUS, CPUS, GRACE and RESTARTS must be whole numbers." >&2
    exit 2
  fi
  if $dry; then run=(quoted); fi
  if ((gpus)); then job+=("--gres=gpu:$gpus"); fi

  # No GPU then idles through a download, and the compute nodes need no network.
  "${run[@]}" env JAX_PLATFORMS=cpu "${command[@]}" --prepare-only
  script="$(declare -f run_until_done)"$'\n''run_until_done "$@"'
  "${run[@]}" sbatch --job-name=sleepjax "${job[@]}" "--cpus-per-task=$cpus" \
    "--time=${TIME:-24:00:00}" "--signal=B:USR1@$grace" --requeue --open-mode=append --wrap \
    "exec $(quoted bash -c "$script" sleepjax "$grace" "$restarts" "--cpus-per-task=$cpus" \
      "${command[@]}") $last_word"
}
