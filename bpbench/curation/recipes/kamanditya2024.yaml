description: Kamanditya et al. 2024. Limb leads, no missing or flat stretch, narrowed pressures.
# Assumed: the paper does not say how long a flat line is.
extends: minimal

ecg_leads: [II, I, III]
sbp: [90, 200]
dbp: [50, 110]
pp: [20, 70]
