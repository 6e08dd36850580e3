name: mimic3-small
version: 1
description: "200 ICU patients, an hour each: a laptop's evening"

db: mimic3
curation_version: 2
subjects: 200
hours: 1
excerpts: 6
recipe: standard
max_windows: 600
whole_copy: {subjects: 10099}
download_bytes: 520_000_000  # at the 5.8 bytes a frame that real segments average

protocols: [subject, calibrated]
split: {seed: 0, test_percent: 20, validation_percent: 10, calibration_s: 60}
budget: quick
models: [kamanditya2024, jeong2021, baker2021, seo2022, kachuee2017, bpbench2026, bpbench2026-calibrated]
