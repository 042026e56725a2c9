#!/usr/bin/env bash
# Installs sleepjax on every worker of an existing Cloud TPU pod, and trains there.
#
#   launch/tpu_pod.sh [--dry-run] TPU_NAME ZONE REPOSITORY_URL BUCKET --config=... --workdir=gs://...
#
# The dataset cache goes to BUCKET/tfds, such as gs://my-bucket/tfds.
set -euo pipefail

run=()
if [[ ${1:-} == --dry-run ]]; then run=(printf '%q '); shift; fi
if (($# < 5)); then sed -n '2,6s/^# \?//p' "$0" >&2; exit 2; fi
name=$1 zone=$2 package="sleepjax[tpu,buckets] @ git+$3" cache="$4/tfds"
shift 4

remote="python3 -m venv sleepjax-env && sleepjax-env/bin/pip install --quiet ${package@Q} &&"
remote+=" SLEEPJAX_POD=1 TFDS_DATA_DIR=${cache@Q} sleepjax-env/bin/sleepjax train --timeout=600 ${*@Q}"
"${run[@]}" gcloud compute tpus tpu-vm ssh "$name" "--zone=$zone" --worker=all "--command=$remote"
echo
