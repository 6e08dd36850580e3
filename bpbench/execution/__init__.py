"""Runs tasks in a local pool, as shards or on SLURM. Knows nothing of blood pressure."""
