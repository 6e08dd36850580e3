#!/usr/bin/env bash
# Asks, on UCI's validation subjects, whether our assumptions make two networks repeat their calibration.
# Usage: run.sh UCI_FOLDER WORKSPACE
set -euo pipefail
here=$(dirname "$0")
uci=${1:?name the folder that holds UCI}
export BPBENCH_WORKSPACE=${2:?name a workspace}

suite=(--suite "$here/../uci130/suite.yaml")
bpbench curate "${suite[@]}" --from "$uci"
bpbench evaluate "${suite[@]}" --protocol calibrated --on validation --registry "$here/registry.yaml" \
  --model liu2024,liu2024-half,schlesinger2020-no-dropout
