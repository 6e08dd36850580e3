#!/bin/bash
# Curates one shard in each job of an array. The arguments go to `bpbench curate`:
#   sbatch curate.sbatch --db mimic3 --from /data/mimic3wdb-matched
# To redo shard 2 alone, put --array=2 before the script's name.
#SBATCH --job-name=bpbench-curate
#SBATCH --array=0-3
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=4:00:00
#SBATCH --output=curate-%A_%a.log

# The 4 is the size of the whole array.
exec bpbench curate "$@" --shard auto/4
