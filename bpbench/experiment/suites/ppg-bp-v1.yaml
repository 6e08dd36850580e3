name: ppg-bp
version: 1
description: bp-benchmark's 619 recordings and five folds of PPG-BP, from your copy

db: ppg-bp
curation_version: 2
as_published: true
download_bytes: 0

protocols: [subject]
split:
  # As González et al. 2023 divided them. A subject's id stands for all three of its recordings.
  folds:
    - [ppg-bp-3, ppg-bp-11, ppg-bp-13, ppg-bp-15, ppg-bp-24, ppg-bp-26, ppg-bp-31, ppg-bp-56,
       ppg-bp-63, ppg-bp-87, ppg-bp-88, ppg-bp-93, ppg-bp-95, ppg-bp-99, ppg-bp-110, ppg-bp-113,
       "123_1", "123_2", ppg-bp-145, ppg-bp-146, ppg-bp-148, ppg-bp-150, ppg-bp-157, "163_1",
       "163_2", ppg-bp-165, ppg-bp-169, ppg-bp-175, ppg-bp-185, ppg-bp-190, "200_2", "200_3",
       ppg-bp-208, ppg-bp-210, ppg-bp-212, ppg-bp-214, ppg-bp-215, ppg-bp-216, ppg-bp-232,
       ppg-bp-242, "245_1", "245_2", ppg-bp-250, ppg-bp-403, ppg-bp-404, ppg-bp-407, ppg-bp-413,
       ppg-bp-415]
    - [ppg-bp-9, ppg-bp-14, ppg-bp-16, ppg-bp-17, ppg-bp-25, ppg-bp-27, ppg-bp-35, ppg-bp-51,
       ppg-bp-52, ppg-bp-55, ppg-bp-62, ppg-bp-66, ppg-bp-91, "97_2", "97_3", "104_1", "104_3",
       "106_2", "106_3", ppg-bp-111, ppg-bp-114, ppg-bp-120, ppg-bp-131, "134_1", "134_3",
       ppg-bp-135, ppg-bp-152, "154_1", "154_2", ppg-bp-161, ppg-bp-170, ppg-bp-171, ppg-bp-174,
       ppg-bp-186, ppg-bp-189, ppg-bp-195, "203_1", "203_2", ppg-bp-207, ppg-bp-213, "217_1",
       "217_3", ppg-bp-224, ppg-bp-230, ppg-bp-235, "246_1", "246_3", ppg-bp-251, ppg-bp-411,
       "414_1", "414_3", ppg-bp-416]
    - [ppg-bp-2, ppg-bp-10, ppg-bp-21, ppg-bp-22, ppg-bp-32, ppg-bp-34, ppg-bp-38, ppg-bp-53,
       ppg-bp-61, ppg-bp-84, ppg-bp-85, ppg-bp-86, ppg-bp-90, ppg-bp-96, ppg-bp-107, "112_1",
       "112_2", ppg-bp-119, "126_1", "126_3", ppg-bp-128, ppg-bp-136, "138_2", "138_3", ppg-bp-144,
       ppg-bp-149, ppg-bp-155, ppg-bp-156, ppg-bp-162, ppg-bp-166, ppg-bp-167, ppg-bp-178,
       ppg-bp-180, ppg-bp-191, ppg-bp-193, ppg-bp-211, ppg-bp-222, ppg-bp-227, ppg-bp-233, "237_1",
       "237_3", ppg-bp-239, ppg-bp-247, ppg-bp-248, "252_1", ppg-bp-259, ppg-bp-405, ppg-bp-406,
       ppg-bp-417]
    - [ppg-bp-12, ppg-bp-19, ppg-bp-23, "29_1", "29_2", ppg-bp-40, ppg-bp-41, ppg-bp-45, ppg-bp-48,
       ppg-bp-50, ppg-bp-54, "64_3", "67_1", "67_2", ppg-bp-83, ppg-bp-89, ppg-bp-103, ppg-bp-108,
       ppg-bp-122, ppg-bp-124, "139_2", "139_3", ppg-bp-141, ppg-bp-142, "151_1", "151_2",
       ppg-bp-160, "164_1", "164_3", ppg-bp-173, ppg-bp-176, "179_2", "179_3", ppg-bp-182,
       ppg-bp-192, ppg-bp-196, ppg-bp-197, ppg-bp-198, ppg-bp-201, ppg-bp-209, ppg-bp-219,
       ppg-bp-220, ppg-bp-226, ppg-bp-231, ppg-bp-234, ppg-bp-240, ppg-bp-243, ppg-bp-257,
       ppg-bp-409, ppg-bp-418]
    - [ppg-bp-6, ppg-bp-8, ppg-bp-18, ppg-bp-30, "43_1", "43_3", ppg-bp-47, ppg-bp-57, ppg-bp-58,
       "60_1", ppg-bp-65, ppg-bp-92, ppg-bp-98, ppg-bp-100, ppg-bp-105, ppg-bp-115, ppg-bp-116,
       "125_1", "125_3", "127_2", "127_3", ppg-bp-130, "137_2", "137_3", ppg-bp-140, ppg-bp-153,
       "158_1", "158_2", ppg-bp-172, ppg-bp-184, ppg-bp-188, ppg-bp-199, ppg-bp-205, ppg-bp-206,
       ppg-bp-218, ppg-bp-221, "223_1", "223_3", ppg-bp-228, ppg-bp-229, ppg-bp-241, ppg-bp-244,
       ppg-bp-253, ppg-bp-254, ppg-bp-256, ppg-bp-410, ppg-bp-412, ppg-bp-419]
budget: standard
calibration: shrunk
models: [all]

reported:
  - &gonzalez2023
    model: LightGBM
    sbp: {mae: 13.06}
    dbp: {mae: 8.16}
    source: >-
      González et al., Scientific Data, 2023, from the authors' results notebook: the same
      recordings and folds, with their own preprocessing
  - {<<: *gonzalez2023, model: SVR, sbp: {mae: 13.15}, dbp: {mae: 8.04}}
  - {<<: *gonzalez2023, model: Random forest, sbp: {mae: 13.17}, dbp: {mae: 8.12}}
  - {<<: *gonzalez2023, model: ResNet (gonzalez2023), sbp: {mae: 13.62}, dbp: {mae: 8.61}}
  - {<<: *gonzalez2023, model: the training mean, sbp: {mae: 16.37}, dbp: {mae: 8.84}}
  - {<<: *gonzalez2023, model: MLP-BP, sbp: {mae: 16.49}, dbp: {mae: 8.80}}
  - {<<: *gonzalez2023, model: SpectroResNet, sbp: {mae: 18.87}, dbp: {mae: 11.38}}
