name: vitaldb
version: 2
description: Every eligible surgical patient, two hours each; also a test of mimic3's models

db: vitaldb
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
also_trained_on: mimic3-v2
budget: standard
models: [all]
