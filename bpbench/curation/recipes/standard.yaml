description: Drops faults and keeps the sick as well as the well. Irregular rhythms stay in.
extends: minimal

sbp: [60, 220]
dbp: [30, 130]
pp: [15, 130]
hr_bpm: [30, 200]

max_abp: 270
min_abp: 15
max_abp_flat_s: 0.7
max_ppg_flat_s: 0.7
max_abp_clipped_s: 0.07
max_abp_at_ceiling: 2
max_abp_equal_tops: 0.65
max_ppg_clipped_s: 0.1
max_ecg_clipped_s: 0.2
max_pause_s: 2.5

max_abp_ringing: 0.18
max_abp_second_peak: 0.65
abp_form: [0.15, 0.6]
max_abp_rise_s: 0.18
min_abp_likeness: 0.93
max_abp_swing: 1.65
max_abp_ripple: 1.0
max_abp_ripple_spread: 0.6
max_dbp_jump: 16
min_ppg_likeness: 0.87
max_ppg_swing: 2.2
max_ppg_ripple: 1.0
max_ecg_noise: 0.3
max_ecg_swing: 4
min_explained: 0.85
min_answered: 0.4
min_answered_on_time: 0.7
max_false_beats: 0.5
max_abp_regrowth: 0.1
max_sbp_dip: 0.4
max_abp_damping: 0.18
