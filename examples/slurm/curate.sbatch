#!/bin/bash
# Curates a database as an array of four jobs. Each job does one share of the work, called a shard.
# The script passes its arguments to `bpbench curate`:
#   sbatch curate.sbatch --db mimic3 --from /data/mimic3wdb-matched
# To rerun only shard 2, put --array=2 before the script's name.
# Afterwards, evaluate.sbatch merges the shards into one dataset.
#SBATCH --job-name=bpbench-curate
#SBATCH --array=0-3
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=4:00:00
#SBATCH --output=curate-%A_%a.log

# The 4 is the number of shards. To use more jobs, change both this number and --array above.
exec bpbench curate "$@" --shard auto/4
