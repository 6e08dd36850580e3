name: vitaldb
version: 1
description: Every eligible surgical patient, two hours each; also a test of mimic3's models

db: vitaldb
curation_version: 2
subjects: all
hours: 2
excerpts: 12
recipe: standard
max_windows: 1200
whole_copy: {subjects: 6090}
download_bytes: 75_000_000_000  # about 3,600 cases of 21 MB, since a .vital file cannot be cut

protocols: [subject, calibrated]
split: {seed: 0, test_percent: 20, validation_percent: 10, calibration_s: 60}
also_trained_on: mimic3-v1
budget: standard
models: [all]
