#!/usr/bin/env bash
# Makes the runs on surgical patients that docs/results.md shows. Run it again to resume.
# Usage: run.sh RECORDS_FOLDER SUBJECTS_CSV WORKSPACE
set -euo pipefail
records=${1:?name the folder of recordings}
subjects=${2:?name the table of patient ids}
export BPBENCH_WORKSPACE=${3:?name a workspace}

bpbench curate --from "$records" --inputs ppg --subjects-from "$subjects" --name surgery
bpbench evaluate --folds 5 --model bpbench2026-ppg
calibrated=(--folds 5 --protocol calibrated --calibration shrunk)
calibrated+=(--model bpbench2026-ppg,bpbench2026-ppg-calibrated)
bpbench evaluate "${calibrated[@]}" --recalibrate-min 30
bpbench evaluate "${calibrated[@]}"

# The nine test patients of the default split played no part in the design of the model.
bpbench evaluate --protocol calibrated --calibration shrunk --recalibrate-min 30 \
  --model bpbench2026-ppg-calibrated
