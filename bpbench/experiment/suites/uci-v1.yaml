name: uci
version: 1
description: "bp-benchmark's split of UCI: Parts 1 and 2 train, 3 validates, 4 tests"

db: uci
curation_version: 2
recipe: standard
whole_copy: {records: 12000}
download_bytes: 3_363_163_675

protocols: [subject, calibrated]
split: {train: [Part_1, Part_2], validation: [Part_3], test: [Part_4], calibration_s: 60}
budget: standard
models: [all]

reported:
  - &gonzalez2023
    model: ResNet (gonzalez2023)
    protocol: subject
    sbp: {mae: 16.59}
    dbp: {mae: 8.30}
    source: >-
      González et al., Scientific Data, 2023, from the authors' results notebook: the same split,
      but their own cleaning and labels, and PPG alone
  - {<<: *gonzalez2023, model: U-Net, sbp: {mae: 16.93}, dbp: {mae: 7.88}}
  - {<<: *gonzalez2023, model: the training mean, sbp: {mae: 17.62}, dbp: {mae: 8.55}}
