description: Drops only what is flat, or is not the signal that its name says.
extends: null

max_abp_ppg_correlation: 0.997
max_abp_behind_ppg_s: 0.04
max_ppg_sharpness: 0.3
min_ecg_sharpness: 0.22
min_ppg_uprightness: -0.5

max_abp_flat_s: 0.9
max_ppg_flat_s: 0.9
max_ecg_flat_s: 0.1
