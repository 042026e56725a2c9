#!/usr/bin/env bash
# Trains with several processes on this machine, as if each were a host.
#
#   launch/local.sh [--dry-run] PROCESSES --config=... --workdir=...
#
# They share the GPUs evenly. PYTHON names the interpreter, and PORT the coordinator's port.
set -euo pipefail
# shellcheck source=launch/quoted.sh
source "$(dirname "$0")/quoted.sh"

dry=false
if [[ ${1:-} == --dry-run ]]; then dry=true; shift; fi
if [[ ! ${1:-} =~ ^[1-9][0-9]*$ ]]; then sed -n '2,6s/^# \{0,1\}//p' "$0" >&2; exit 2; fi
processes=$1
shift
python=${PYTHON:-python}
port=${PORT:-$("$python" -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])')}

pids=()
for ((id = 0; id < processes; id++)); do
  command=("$python" -m sleepjax.main "$@"
    "--coordinator=127.0.0.1:$port" "--num-processes=$processes" "--process-id=$id")
  if $dry; then
    quoted "${command[@]}"
  else
    "${command[@]}" &
    pids+=($!)
  fi
done
if $dry; then exit 0; fi

# On SIGTERM the processes save a checkpoint together, so wait for them once more.
trap 'kill -TERM "${pids[@]}" 2>/dev/null || true; wait; exit 143' TERM INT
status=0
for pid in "${pids[@]}"; do wait "$pid" || status=$?; done
exit "$status"
