description: Kamanditya et al. 2024. Limb leads, no missing or flat stretch, narrowed pressures.
extends: null

ecg_leads: [II, I, III]
sbp: [90, 200]
dbp: [50, 110]
pp: [20, 70]

# Assumed: the paper does not say how long a flat line is.
max_abp_flat_s: 0.9
max_ppg_flat_s: 0.9
max_ecg_flat_s: 0.1
