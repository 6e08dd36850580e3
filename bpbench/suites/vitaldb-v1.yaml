name: vitaldb
version: 1
description: Every eligible surgical patient, two hours each; also a test of mimic3's models

db: vitaldb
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
models: [
  kamanditya2024, kamanditya2024-no-rr, kamanditya2024-conv, kamanditya2024-conv-rr, jeong2021,
  baker2021, seo2022, slapnicar2019, schrumpf2021-alexnet, schrumpf2021-resnet, schrumpf2021-lstm,
  ibtehaz2022, gonzalez2023, wang2023, xresnet1d50, xresnet1d101, inception1d, lenet1d, eom2020,
  miao2020, mahardika2023, li2020, kachuee2017, mousavi2019,
]
