#!/usr/bin/env bash
# Makes the runs on PPG-BP that docs/results.md shows, and their results file. Run it again to resume.
# Usage: run.sh PPG_BP_FOLDER WORKSPACE
set -euo pipefail
here=$(dirname "$0")
ppg_bp=${1:?name the folder that holds PPG-BP}
export BPBENCH_WORKSPACE=${2:?name a workspace}

bpbench curate --suite ppg-bp --from "$ppg_bp"
bpbench evaluate --suite ppg-bp --registry "$here/registry.yaml" \
  --model pulse-svr,pulse-forest,pulse-forest-demographics,bpbench2026-ppg,minirocket,mousavi2019 \
  --model gonzalez2023-ppg-bp,panwar2020,lenet1d
bpbench export --suite ppg-bp --what results --budget standard --output "$here/official.zip"
