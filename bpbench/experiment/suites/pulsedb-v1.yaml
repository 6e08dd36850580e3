name: pulsedb
version: 1
description: PulseDB's official subsets, with its own 10 s segments and labels, from your copy

db: pulsedb
curation_version: 2
as_published: true
whole_copy: {subjects: 2785}
download_bytes: 0

protocols: [subject, random]
split: {train: [Train_Subset], test: [CalFree_Test_Subset], random_test: [CalBased_Test_Subset]}
budget: standard
models: [all]

reported:
  - &wang2023
    model: ResNet18 (wang2023)
    protocol: subject
    sbp: {sd: 18.61}
    dbp: {sd: 11.89}
    source: Wang et al., Frontiers in Digital Health, 2023, from the authors' training logs
  - {<<: *wang2023, protocol: random, sbp: {sd: 12.93}, dbp: {sd: 8.04}}
  - &moulaeifard2025
    model: XResNet1d101 (xresnet1d101)
    protocol: subject
    sbp: {mae: 13.9}
    dbp: {mae: 8.5}
    source: Moulaeifard, Charlton and Strodthoff, 2025, doi:10.1088/3049-477X/ae01a8
  - {<<: *moulaeifard2025, protocol: random, sbp: {mae: 9.0}, dbp: {mae: 5.8}}
