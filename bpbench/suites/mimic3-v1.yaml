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
models: [
  kamanditya2024, kamanditya2024-no-rr, kamanditya2024-conv, kamanditya2024-conv-rr, jeong2021,
  baker2021, seo2022, slapnicar2019, schrumpf2021-alexnet, schrumpf2021-resnet, schrumpf2021-lstm,
  ibtehaz2022, gonzalez2023, wang2023, xresnet1d50, xresnet1d101, inception1d, lenet1d, eom2020,
  miao2020, mahardika2023, li2020, kachuee2017, mousavi2019,
]
