description: Baker, Xiang and Atkinson 2021, Algorithm 1.
# Assumed: the paper does not say how long a flat line is.
extends: minimal

# Its inequalities are strict, and ours include their ends.
hr_bpm: [40.001, 179.999]
pp: [20.001, 59.999]
max_height_ratio: 1.4999
max_interval_ratio: 1.4999
# Assumed: the two rates are equal once rounded to whole beats a minute.
max_hr_difference_bpm: 0

# The paper excludes outliers by inspection. These are its bounds as Kamanditya 2024 reports them.
sbp: [90, 130]
dbp: [60, 90]
