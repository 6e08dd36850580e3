description: Jeong and Lim 2021. The paper states no bounds or quality checks.
extends: null

# Assumed: a dead line holds no beat pairs to cut. The paper's 48 s a patient is not imposed,
# since it does not say which 48 s.
max_abp_flat_s: 0.9
max_ppg_flat_s: 0.9
max_ecg_flat_s: 0.1
