description: Seo et al. 2022. From 30 minutes to 3 hours of a record, after its first 30 minutes.
# Assumed: the standard quality checks stand in for the paper's exclusion of poor signals by eye.
extends: standard

skip_first_s: 1800
min_length_s: 1800
max_length_s: 10800
sbp: [50, 200]
dbp: null
pp: null
hr_bpm: null
