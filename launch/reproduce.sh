#!/usr/bin/env bash
# Trains the four papers with an open cohort, each as :paper and as our default, and prints one
# table of the papers' figures beside ours. Run it again to resume. See docs/reproduce.md.
#
#   launch/reproduce.sh [OPTIONS] [TRAIN_FLAGS] [--for=RUNS TRAIN_FLAGS]...
#
#   --workdir=DIR      the folder for all runs and for the table (default: runs/reproduce)
#   --papers=LIST      some of kaleep,tasa,fftcn,ecg_sleepnet (default: all)
#   --sleep-edf=PLACE  a folder that contains Sleep-EDF, or a mirror's URL (default: PhysioNet)
#   --slpdb=PLACE      the same for the MIT-BIH Polysomnographic Database
#   --check            only print the download size and the estimated time
#   --prepare-only     download the data and build the datasets, but do not train
#   --dry-run          only print the commands
#   TRAIN_FLAGS        flags of `sleepjax train` for every run, such as --jobs=2
#   --for=RUNS         the flags after it are only for these runs: tasa, tasa:paper, tasa:default,
#                      or several of those joined by commas
#
# PYTHON names the interpreter.
set -euo pipefail

for word in "$@"; do
  if [[ $word == --help || $word == -h ]]; then sed -n '2,18s/^# \{0,1\}//p' "$0"; exit 0; fi
done
root=$(CDPATH='' cd -- "$(dirname "$0")/.." && pwd)
export PYTHONPATH=$root${PYTHONPATH:+:$PYTHONPATH}
# With -P, a file in the current folder cannot hide the module.
exec "${PYTHON:-python}" -P -m launch.reproduction "$@"
