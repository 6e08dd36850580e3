#!/usr/bin/env bash
# Reproduces the core papers on UCI, and publishes what docs/results.md shows. Run it again to resume.
# Usage: run.sh UCI_FOLDER WORKSPACE
set -euo pipefail
here=$(dirname "$0")
uci=${1:?name the folder that holds UCI}
export BPBENCH_WORKSPACE=${2:?name a workspace}

reproduce() {
  bpbench reproduce "$@" --db uci --from "$uci" --json | python "$here/publish.py" "$BPBENCH_WORKSPACE"
}

all=(--records "$here/../uci130/records.txt")
# This is the variant with the paper's lowest systolic error.
reproduce kamanditya2024-no-rr "${all[@]}" --trainings 1 --budget standard
# The paper's recipe needs records of an hour, and ours last five minutes.
reproduce seo2022 "${all[@]}" --recipe standard
# The paper has 48 patients. Each of these is the longest record of one inferred subject. The subjects
# were drawn by a hash, from those whose longest record keeps 30 windows or more.
reproduce jeong2021 --records "$here/48-records.txt"
# A CPU cannot train this network on all the records. Each of these is the one record of an inferred
# subject in which the paper's recipe keeps the most windows.
reproduce baker2021 --records "$here/baker2021-records.txt" --budget standard --threads 2
