name: mimic3
version: 2
description: Every eligible ICU patient, two hours each

db: mimic3
subjects: all
hours: 2
excerpts: 4
one_record: true
recipe: standard
curation_version: 3
max_windows: 1440  # both hours whole
whole_copy: {subjects: 10099}
download_bytes: 20_000_000_000  # if 3,900 are eligible, at 5.8 bytes a frame

protocols: [subject, calibrated]
# An excerpt is as long as the time between two calibrations.
split: {seed: 0, test_percent: 20, validation_percent: 10, calibration_s: 60, recalibrate_min: 30}
calibration: shrunk
budget: standard
models: [all]
