#!/usr/bin/env bash
# Installs sleepjax on every worker of an existing Cloud TPU pod, and starts training there.
#
#   launch/tpu_pod.sh [--dry-run] TPU_NAME ZONE REPOSITORY_URL BUCKET --config=... --workdir=gs://...
#
# The dataset cache goes to BUCKET/tfds, such as gs://my-bucket/tfds. The run outlives this script.
# EXTRAS (tpu,buckets) and PYTHON_VERSION (3.12) say what is installed.
set -euo pipefail
# shellcheck source=launch/quoted.sh
source "$(dirname "$0")/quoted.sh"

dry=false
if [[ ${1:-} == --dry-run ]]; then dry=true; shift; fi
if (($# < 5)); then sed -n '2,7s/^# \{0,1\}//p' "$0" >&2; exit 2; fi
name=$1 zone=$2 package="sleepjax[${EXTRAS:-tpu,buckets}] @ git+${3#git+}" cache="${4%/}/tfds"
shift 4
ssh=(gcloud compute tpus tpu-vm ssh "$name" "--zone=$zone")

on_all_workers() {
  local command=("${ssh[@]}" --worker=all "--command=$1")
  if $dry; then quoted "${command[@]}"; else "${command[@]}"; fi
}

# The TPU image's own Python is too old, so uv brings one. The lock is held while a run lives.
python=${PYTHON_VERSION:-3.12}
on_all_workers "set -e; mkdir -p sleepjax-pod; cd sleepjax-pod
flock --nonblock lock true || { echo 'A run is going on here. Stop it first.' >&2; exit 1; }
test -x uv/bin/uv || python3 -m pip install --quiet --target uv uv
uv/bin/uv venv --quiet --allow-existing --python $(quoted "$python") env
uv/bin/uv pip install --quiet --python env --reinstall-package sleepjax $(quoted "$package")"

on_all_workers "set -e; export SLEEPJAX_POD=1 TFDS_DATA_DIR=$(quoted "$cache")
exec 9>sleepjax-pod/lock; flock --nonblock 9
setsid nohup sleepjax-pod/env/bin/sleepjax train --timeout=600 $(quoted "$@") >>sleepjax-pod/log 2>&1 </dev/null &
echo \$! >sleepjax-pod/pid
sleep 5; kill -0 \$! 2>/dev/null || wait \$! || { tail sleepjax-pod/log >&2; exit 1; }"

if ! $dry; then
  stop="flock --nonblock sleepjax-pod/lock true || kill \$(cat sleepjax-pod/pid)"
  echo "Training has started. To follow the logs (any worker may be the one that reports):"
  echo "  $(quoted "${ssh[@]}" --worker=all "--command=tail -n 50 -f sleepjax-pod/log")"
  echo "To stop it at a checkpoint, from which this script then resumes:"
  echo "  $(quoted "${ssh[@]}" --worker=all "--command=$stop")"
fi
