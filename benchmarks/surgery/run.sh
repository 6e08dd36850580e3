#!/usr/bin/env bash
# Makes the runs on surgical patients that docs/results.md shows. Run it again to resume.
# Usage: run.sh RECORDS_FOLDER SUBJECTS_CSV WORKSPACE
set -euo pipefail
here=$(dirname "$0")
records=${1:?name the folder of recordings}
subjects=${2:?name the table of patient ids}
export BPBENCH_WORKSPACE=${3:?name a workspace}

quick=(--budget quick --registry "$here/registry.yaml")
calibrated=(--protocol calibrated --calibration shrunk)
models=bpbench2026-ppg,panwar2020-tuned,lenet1d-tuned,mahardika2023-tuned,gonzalez2023-tuned
models+=,gonzalez2023-unet-tuned,mousavi2019,minirocket,xresnet1d50,schrumpf2021-alexnet
take_a_calibration=bpbench2026-ppg-calibrated,joung2023

bpbench curate --from "$records" --inputs ppg --subjects-from "$subjects" --name surgery
bpbench evaluate "${quick[@]}" --folds 5 --model $models
bpbench evaluate "${quick[@]}" --folds 5 --model $models,$take_a_calibration "${calibrated[@]}" \
  --recalibrate-min 30
bpbench evaluate "${quick[@]}" --folds 5 --model bpbench2026-ppg,$take_a_calibration "${calibrated[@]}"

figures=$BPBENCH_WORKSPACE/figures
bpbench leaderboard --folds 5 "${calibrated[@]}" --recalibrate-min 30 --figures "$figures"
cp "$figures"/*/difference.png "$here/../../docs/surgery.png"

bpbench evaluate "${quick[@]}" --folds 5 --on validation "${calibrated[@]}" --recalibrate-min 30 \
  --model joung2023,joung2023-unscaled,joung2023-paper-rate

# The nine test patients of the default split played no part in the design of the model.
bpbench evaluate "${quick[@]}" --model bpbench2026-ppg-calibrated "${calibrated[@]}" --recalibrate-min 30
