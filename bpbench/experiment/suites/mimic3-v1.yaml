name: mimic3
version: 1
description: Every eligible ICU patient, two hours each

db: mimic3
curation_version: 2
subjects: all
hours: 2
excerpts: 12
recipe: standard
max_windows: 1200
whole_copy: {subjects: 10099}
download_bytes: 20_000_000_000  # if 3,900 are eligible, at 5.8 bytes a frame

protocols: [subject, calibrated]
split: {seed: 0, test_percent: 20, validation_percent: 10, calibration_s: 60}
budget: standard
models: [all]
