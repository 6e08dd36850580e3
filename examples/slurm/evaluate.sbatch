#!/bin/bash
# Merges the shards that curate.sbatch made, evaluates models, and writes leaderboard.csv.
# Set MODEL (default: all) and BUDGET (default: standard) to choose what is trained.
# Give this script the same arguments as curate.sbatch:
#   array=$(sbatch --parsable curate.sbatch --db mimic3 --from /data/mimic3wdb-matched)
#   sbatch --dependency=afterok:$array evaluate.sbatch --db mimic3 --from /data/mimic3wdb-matched
#SBATCH --job-name=bpbench-evaluate
#SBATCH --cpus-per-task=1
#SBATCH --mem=8G
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --output=evaluate-%j.log
#SBATCH --open-mode=append

set -euo pipefail
bpbench curate "$@"
bpbench evaluate --model "${MODEL:-all}" --budget "${BUDGET:-standard}"
bpbench leaderboard --format csv --output leaderboard.csv
