name: vitaldb-ppg
version: 1
description: The cases of the vitaldb suite, with the PPG alone

db: vitaldb
inputs: [ppg]
subjects: all
hours: 2
excerpts: 4
one_record: true
recipe: standard
curation_version: 3
max_windows: 1440  # both hours whole
whole_copy: {subjects: 6090}
download_bytes: 70_000_000_000  # about 3,300 cases of 21 MB, since a .vital file cannot be cut

protocols: [subject, calibrated]
# An excerpt is as long as the time between two calibrations.
split: {seed: 0, test_percent: 20, validation_percent: 10, calibration_s: 60, recalibrate_min: 30}
calibration: shrunk
budget: standard
models: [all]
