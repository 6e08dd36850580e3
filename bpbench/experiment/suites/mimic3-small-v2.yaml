name: mimic3-small
version: 2
description: "200 ICU patients, an hour each: a laptop's evening"

db: mimic3
subjects: 200
hours: 1
excerpts: 2
one_record: true
recipe: standard
curation_version: 3
max_windows: 720  # the whole hour
whole_copy: {subjects: 10099}
download_bytes: 520_000_000  # at the 5.8 bytes a frame that real segments average

protocols: [subject, calibrated]
# An excerpt is as long as the time between two calibrations.
split: {seed: 0, test_percent: 20, validation_percent: 10, calibration_s: 60, recalibrate_min: 30}
calibration: shrunk
budget: quick
models: [kamanditya2024, jeong2021, baker2021, seo2022, kachuee2017, bpbench2026, bpbench2026-calibrated]
