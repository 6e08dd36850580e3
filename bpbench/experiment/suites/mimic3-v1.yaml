name: mimic3
version: 1
description: Every eligible ICU patient, two hours each

db: mimic3
subjects: all
hours: 2
excerpts: 12
recipe: standard
max_windows: 1200
whole_copy: {subjects: 10282}
download_bytes: 18_000_000_000  # if 4,000 are eligible, and a file holds five 8-bit signals

protocols: [subject, calibrated]
split: {seed: 0, test_percent: 20, validation_percent: 10, calibration_s: 60}
budget: standard
models: [all]
