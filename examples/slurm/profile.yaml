# For `--executor slurm --profile profile.yaml`. Each setting is for one job of the array.
# A flag overrides the profile, and what neither gives is left to the cluster.
time: "4:00:00"
mem: 8G
cpus: 1
gpus: 0
max_jobs: 200
# partition: cpu
# account: my-lab
# qos: normal
# constraint: avx2
# cpu_partition: cpu    # with `gpus: a100:1`, for the jobs that train no network
# modules: [cuda/12.4]
# sbatch: {mail-type: END}
