"""Runs tasks as a SLURM job array, through submitit."""
