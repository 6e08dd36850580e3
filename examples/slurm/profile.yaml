# SLURM settings for bpbench. Use them with `--executor slurm --profile profile.yaml`.
# Each setting applies to one job of the array, and a command-line flag overrides it.
# The cluster's default applies to any setting that you leave out. See docs/execution.md.
time: "4:00:00"
mem: 8G
cpus: 1
gpus: 0
max_jobs: 200
# partition: cpu
# account: my-lab
# qos: normal
# constraint: avx2
# cpu_partition: cpu    # if gpus is set, the partition for jobs that do not train a network
# modules: [cuda/12.4]
# sbatch: {mail-type: END}
