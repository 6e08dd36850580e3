# The models that `bpbench evaluate` knows. docs/models.md explains each key.
# Figures under `reported` are the papers' own, on their own data and splits.

models:
  # Baselines

  mean:
    kind: naive
    summary: The mean of the training labels
    builder: bpbench.models.baselines:Mean
    parameters: 1

  hold:
    kind: naive
    summary: The subject's calibration reading, repeated
    protocols: [calibrated, temporal]
    recalls: last-reading
    builder: bpbench.models.baselines:Mean
    parameters: 1

  subject-mean:
    kind: naive
    summary: The mean of the subject's training labels
    protocols: [temporal, random]
    recalls: subject-mean
    builder: bpbench.models.baselines:Mean
    parameters: 1

  nearest-label:
    kind: naive
    summary: The label of the nearest training window
    protocols: [random]
    recalls: nearest-label
    builder: bpbench.models.baselines:Mean
    parameters: 1

  heart-rate:
    kind: baseline
    summary: A straight line in heart rate
    builder: bpbench.models.baselines:Line
    options: {measurement: hr_bpm}
    parameters: 2

  pat:
    kind: baseline
    summary: A straight line in pulse arrival time
    builder: bpbench.models.baselines:Line
    options: {measurement: pat_s}
    parameters: 2

  # The core papers

  kamanditya2024: &kamanditya2024
    summary: Conv1D-LSTM on two beats, with RR intervals
    fidelity: assumed
    citation: >-
      Kamanditya B, Fuadah YN, Mahardika T NQ, Lim KM. Continuous blood pressure prediction system
      using Conv-LSTM network on hybrid latent features of photoplethysmogram (PPG) and
      electrocardiogram (ECG) signals. Scientific Reports, 2024.
    builder: bpbench.models.papers.kamanditya2024:build
    options: {lstm: true, rr: true}
    input:
      mode: beatpair
      filters: &ecg-2-20-ppg-05-20
        ecg: {low_hz: 2, high_hz: 20}
        ppg: {low_hz: 0.5, high_hz: 20}
    per_target: true
    target_unit: mmhg
    training: {batch: 64, epochs: 100, patience: 10}
    speed: {backend: jax}
    parameters: 35137
    recipe: kamanditya2024
    protocol: random
    test_percent: 23
    validation_percent: 8
    reported:
      sbp: {mae: 5.317, md: 0.031, sd: 7.263, cp5: 59.634, cp10: 86.001, cp15: 94.970}
      dbp: {mae: 3.296, md: -0.162, sd: 4.764, r: 0.918, cp5: 80.041, cp10: 95.418, cp15: 98.613}
      note: >-
        Tables 2 and 3: MIMIC-III, 431 subjects, each on both sides of the split; the best of ten
        folds, chosen on the test set. The headline SBP error, 5.306, is the variant without RR.
    assumptions:
      - >-
        The paper counts 37,265 parameters in its text and 37,625 in Table 4. The layers that it
        describes come to 35,137 with RR and 35,105 without, and those are what we build.
      - The max pooling has size 2, and the branches are joined on channels, giving 5 steps of 32.
      - Without the LSTM, the joined features are flattened.
      - The softplus output is linear here, because targets are centred. At real pressures the two agree.
      - Adam at 0.001, batch 64, and up to 100 epochs with a patience of 10. The paper gives none.
      - Filters are second-order Butterworth, and each segment is scaled to -1..1.
      - Each subject's 77/23 split is taken to be shuffled.
      - We choose weights on validation data. The paper keeps the best of ten folds on its test set.

  kamanditya2024-no-rr:
    <<: *kamanditya2024
    summary: Conv1D-LSTM on two beats
    options: {lstm: true, rr: false}
    parameters: 35105
    reported:
      sbp: {mae: 5.306, md: -0.503, sd: 7.248, r: 0.877, cp5: 59.823, cp10: 85.919, cp15: 94.925}
      dbp: {mae: 3.328, md: -0.186, sd: 4.809, cp5: 79.632, cp10: 95.213, cp15: 98.576}
      note: &kamanditya2024-note >-
        Tables 2 and 3: MIMIC-III, 431 subjects, each on both sides of the split; the best of ten
        folds, chosen on the test set.

  kamanditya2024-conv:
    <<: *kamanditya2024
    summary: Conv1D on two beats
    options: {lstm: false, rr: false}
    parameters: 28833
    reported:
      sbp: {mae: 6.061, md: 0.774, sd: 8.076, cp5: 53.143, cp10: 81.489, cp15: 92.924}
      dbp: {mae: 3.812, md: -0.132, sd: 5.397, cp5: 74.117, cp10: 93.649, cp15: 98.073}
      note: *kamanditya2024-note

  kamanditya2024-conv-rr:
    <<: *kamanditya2024
    summary: Conv1D on two beats, with RR intervals
    options: {lstm: false, rr: true}
    parameters: 28865
    reported:
      sbp: {mae: 5.962, md: 0.074, sd: 7.998, cp5: 53.936, cp10: 82.218, cp15: 93.304}
      dbp: {mae: 3.767, md: 0.049, sd: 5.335, cp5: 74.942, cp10: 93.778, cp15: 98.128}
      note: *kamanditya2024-note

  jeong2021:
    summary: CNN-LSTM on ECG minus PPG, two heads
    fidelity: exact
    citation: >-
      Jeong DU, Lim KM. Combined deep CNN-LSTM network-based multitasking learning architecture for
      noninvasive continuous blood pressure estimation using difference in ECG-PPG features.
      Scientific Reports, 2021.
    doi: 10.1038/s41598-021-92997-0
    builder: bpbench.models.papers.jeong2021:build
    input: {mode: beatpair, fit: pad, points: 250, filters: *ecg-2-20-ppg-05-20}
    target_unit: mmhg
    training: {learning_rate: 0.01, decay: 0.00002, batch: 28, epochs: 1000, patience: 20}
    speed: {backend: jax, lstm_kernel: true}
    parameters: 38370
    recipe: jeong2021
    protocol: subject
    test_percent: 20
    validation_percent: 8
    reported:
      sbp: {mae: 1.2, md: -0.02, sd: 1.6, r2: 0.980, mape: 1.0, cp5: 99.4, cp10: 99.9, cp15: 100}
      dbp: {mae: 1.0, md: 0.2, sd: 1.3, r2: 0.967, mape: 1.33, cp5: 99.6, cp10: 100, cp15: 100}
      note: >-
        Table 1: MIMIC, 48 s from each of 48 subjects, 10 of them tested. Adjusted R² 0.979 and
        0.966; Durbin-Watson 1.97 and 1.99.
    assumptions:
      - Both plain LSTMs have 28 units, which gives the paper's 38,370 parameters exactly.
      - The convolution is unpadded, and its L2 penalty is 0.0001.
      - Early stopping has a patience of 20 epochs.
      - Filters are second-order Butterworth. A pair of beats longer than 2 s is cut at 250 samples.
      - The 80/20 split is by subject, since the paper speaks of testing on 10 patients.

  baker2021:
    summary: CNN-BiLSTM on 5 s of raw PPG and ECG
    fidelity: assumed
    citation: >-
      Baker S, Xiang W, Atkinson I. A hybrid neural network for continuous and non-invasive
      estimation of blood pressure from raw electrocardiogram and photoplethysmogram waveforms.
      Computer Methods and Programs in Biomedicine, 2021.
    doi: 10.1016/j.cmpb.2021.106191
    builder: bpbench.models.papers.baker2021:build
    input: {seconds: 5, scale: none}
    per_target: true
    target_unit: mmhg
    training:
      {loss: mae, learning_rate: 0.01, short_learning_rate: 0.001, batch: 128, quick_batch: 32, epochs: 1000}
    speed: {backend: jax}
    parameters: 756737
    recipe: baker2021
    protocol: random
    test_percent: 10
    validation_percent: 10
    reported:
      sbp: {mae: 4.41, sd: 6.11, r: 0.80, cp5: 67.66, cp10: 89.82, cp15: 96.82}
      dbp: {mae: 2.91, sd: 4.23, r: 0.85, cp5: 82.79, cp10: 96.12, cp15: 99.09}
      map: {mae: 2.77, sd: 3.88, cp5: 84.21, cp10: 97.38, cp15: 99.58}
      note: "Tables 2 and 3: MIMIC-III, over 200,000 windows from a pool of 6,972 subjects."
    assumptions:
      - Convolutions have kernel 3 and no padding.
      - Each BiLSTM has 128 units in each direction.
      - The batch is 128.
      - >-
        Below the paper budget the learning rate is 0.001. At the paper's 0.01, a short training on
        simulated data got no further than a constant.
      - The 80/10/10 split is taken to be of shuffled windows.

  seo2022:
    summary: ResNet and BiLSTM on 2 s of ECG and PPG
    fidelity: assumed
    citation: >-
      Seo HC, Kim HB, Nam GB, Cho MS, Joo S. Real-time indirect continuous arterial blood pressure
      measurements from ECG and PPG waveforms using deep learning. Research Square preprint, 2022.
    doi: 10.21203/rs.3.rs-1252661/v1
    builder: bpbench.models.papers.seo2022:build
    version: 2
    input: {seconds: 2, points: 125, label: last-beat}
    target_unit: mmhg
    training: {batch: 64, epochs: 100, patience: 10}
    speed: {backend: jax}
    parameters: 91554
    recipe: seo2022
    protocol: random
    test_percent: 20
    validation_percent: 10
    reported:
      sbp: {mae: 5.09, md: -0.04, sd: 6.30, rmse: 6.33, r: 0.96, mape: 4.31, cp5: 56.5, cp10: 88.6, cp15: 98.5}
      dbp: {mae: 5.55, md: 0.01, sd: 7.07, rmse: 7.07, r: 0.90, mape: 7.93, cp5: 53.6, cp10: 85.1, cp15: 96.4}
      map: {mae: 4.07, md: -0.01, sd: 5.17, rmse: 5.16, r: 0.92, mape: 4.54, cp5: 67.9, cp10: 94.7, cp15: 99.3}
      note: "Tables 1 to 3: a private ICU database of 284 subjects."
    reported_calibrated:
      sbp: {mae: 4.39, sd: 5.44, r: 0.96}
      dbp: {mae: 4.65, sd: 5.75, r: 0.92}
      map: {mae: 3.38, sd: 4.32, r: 0.96}
      note: "Table 5: after calibration on a short stretch of each subject."
    assumptions:
      - >-
        The paper gives no sizes. Its two residual blocks here have 32 and 64 filters with kernel
        3, each followed by max pooling of 2, and a BiLSTM of 64 units in each direction.
      - The L2 penalty is 0.0001, on the convolutions. The dropout follows the BiLSTM.
      - Mean squared error, batch 64, and up to 100 epochs with a patience of 10.
      - The label is the window's last beat. The paper used the monitor's own reading at that time.
      - Each window is scaled to -1..1 on its own.
      - The 70/10/20 split is taken to be of shuffled windows.
      - Calibration is 20 steps of 16 examples, at a tenth of the learning rate.

  # Known layer by layer

  slapnicar2019:
    summary: Spectro-temporal ResNet on PPG
    fidelity: exact
    citation: >-
      Slapničar G, Mlakar N, Luštrek M. Blood pressure estimation from photoplethysmogram using a
      spectro-temporal deep neural network. Sensors, 2019.
    doi: 10.3390/s19153420
    builder: bpbench.models.papers.slapnicar2019:build
    input: {signals: [ppg], seconds: 5, filters: {ppg: {low_hz: 0.5, high_hz: 8, order: 4}}, scale: zscore}
    target_unit: mmhg
    training: {optimizer: rmsprop, learning_rate: 0.0001, decay: 0.0001, batch: 64, quick_batch: 32, epochs: 20}
    parameters: 780350
    recipe: standard
    protocol: subject
    reported:
      sbp: {mae: 15.41}
      dbp: {mae: 12.38}
      note: MIMIC-III, unseen subjects.
    reported_calibrated:
      sbp: {mae: 9.43}
      dbp: {mae: 6.88}
      note: Personalised with part of each test subject's data.
    assumptions:
      - The layers follow the authors' code, which has four blocks with kernels 8, 5 and 5.
      - The spectrogram is standardised by batch norm, so that an estimate is independent of its batch.
      - &linear-output The ReLU output is linear here, because targets are centred.
      - The window, the 0.5-8 Hz filter, the z-scoring, batch 64 and 20 epochs are not from the code.

  schrumpf2021-alexnet: &schrumpf2021
    summary: AlexNet on PPG and its derivatives
    fidelity: exact
    citation: >-
      Schrumpf F, Frenzel P, Aust C, Osterhoff G, Fuchs M. Assessment of non-invasive blood pressure
      prediction from PPG and rPPG signals using deep learning. Sensors, 2021.
    doi: 10.3390/s21186022
    builder: bpbench.models.papers.schrumpf2021:alexnet
    input: {signals: [ppg], seconds: 7, filters: {ppg: {low_hz: 0.5, high_hz: 8, order: 4}}, scale: zscore}
    target_unit: mmhg
    training: {batch: 32, epochs: 60}
    parameters: 54608578
    recipe: standard
    protocol: subject
    reported:
      note: About 17 (SBP) and 9 (DBP) mmHg MAE on unseen MIMIC-III subjects. We found no figure for each network.
    assumptions:
      - &schrumpf2021-rate The learning rate is 0.001. The authors' README uses 0.003.
      - &schrumpf2021-windows Windows are z-scored, and start every 5 s where the paper's start every 3.5 s.
      - *linear-output

  schrumpf2021-resnet:
    <<: *schrumpf2021
    summary: ResNet50 on PPG
    builder: bpbench.models.papers.schrumpf2021:resnet
    parameters: 16070786
    assumptions:
      - *schrumpf2021-rate
      - *schrumpf2021-windows
      - It sees the PPG alone, as in the authors' code, which computes derivatives and drops them.

  schrumpf2021-lstm:
    <<: *schrumpf2021
    summary: Three BiLSTMs on PPG
    builder: bpbench.models.papers.schrumpf2021:lstm
    speed: {backend: jax}
    parameters: 987138
    assumptions: [*schrumpf2021-rate, *schrumpf2021-windows]

  ibtehaz2022:
    summary: "PPG2ABP: two U-Nets, PPG to ABP waveform"
    fidelity: exact
    citation: Ibtehaz N, et al. PPG2ABP. Bioengineering, 2022.
    doi: 10.3390/bioengineering9110692
    builder: bpbench.models.papers.ibtehaz2022:approximation
    input: {signals: [ppg], seconds: 8.192, waveform: true}
    training: {loss: mae, loss_weights: [1, 0.9, 0.8, 0.7, 0.6], batch: 256, quick_batch: 8, epochs: 100}
    refiner:
      builder: bpbench.models.papers.ibtehaz2022:refinement
      training: {batch: 192, quick_batch: 8, epochs: 100}
    parameters: 22193801
    recipe: standard
    protocol: random
    reported:
      sbp: {mae: 5.727, sd: 9.162}
      dbp: {mae: 3.449, sd: 6.147}
      map: {mae: 2.310, sd: 4.437}
      note: UCI, split by episode with no grouping by subject. The SD is the one given beside each MAE.
    assumptions:
      - The parameter count is that of both stages.
      - >-
        SBP and DBP are the means of the drawn waveform's beats, as the reference's are. The paper
        takes the extremes of both.
      - Each PPG window is scaled on its own, since gains differ between databases. The paper scales globally.
      - The ABP is standardised, where the paper scales it by its global extremes.

  gonzalez2023:
    summary: ResNet with squeeze-and-excitation on PPG
    fidelity: exact
    citation: González S, et al. The bp-benchmark study. Scientific Data, 2023.
    doi: 10.1038/s41597-023-02020-6
    builder: bpbench.models.papers.gonzalez2023:build
    options: {first_kernel: 13, kernel: 5, blocks: 8}
    input: {signals: [ppg], seconds: 5, scale: zscore}
    training: {batch: 256, quick_batch: 32, epochs: 100, patience: 20}
    parameters: 795586
    recipe: standard
    reported:
      note: We found no figures for this network.
    assumptions:
      - Of the authors' four configurations, this is the one for UCI, which comes from ICU recordings.
      - It has 791,682 trainable parameters. The authors' 791,746 include a batch norm that is never used.
      - The authors' 10 checks of patience, one every 2 epochs, are 20 checks of one epoch here.
      - Targets are standardised, where the authors scale them by their extremes.
      - Batch-norm statistics are measured with dropout off. The authors keep running averages with it on.
      - &keras-initialisers Initial weights are Keras's. The authors used PyTorch.

  wang2023:
    summary: PulseDB's ResNet18 on ECG and PPG
    fidelity: exact
    citation: Wang W, et al. PulseDB. Frontiers in Digital Health, 2023.
    doi: 10.3389/fdgth.2022.1090854
    builder: bpbench.models.papers.wang2023:build
    input:
      seconds: 10
      filters: {ecg: {low_hz: 0.5, high_hz: 40}, ppg: {low_hz: 0.5, high_hz: 8, order: 4}}
    per_target: true
    target_unit: mmhg
    training: {learning_rate: 0.000001, short_learning_rate: 0.0001, batch: 32, epochs: 100}
    parameters: 3854465
    recipe: standard
    protocol: subject
    reported:
      sbp: {sd: 18.61}
      dbp: {sd: 11.89}
      note: PulseDB, unseen subjects, from the authors' training logs. On seen subjects, 12.93 and 8.04.
    assumptions:
      - Our filters and scaling stand in for those that PulseDB's signals come with.
      - Below the paper budget the learning rate is 0.0001. The authors' 0.000001 is meant for 100 epochs of PulseDB.
      - *keras-initialisers

  xresnet1d50: &moulaeifard2025
    summary: XResNet of 50 layers on PPG
    fidelity: exact
    citation: Moulaeifard M, Charlton PH, Strodthoff N. A study of out-of-distribution generalisation on PulseDB, 2025.
    doi: 10.1088/3049-477X/ae01a8
    builder: bpbench.models.papers.moulaeifard2025:xresnet
    options: {blocks: [3, 4, 6, 3]}
    input: {signals: [ppg], seconds: 10, filters: {ppg: {low_hz: 0.5, high_hz: 8, order: 4}}}
    target_unit: mmhg
    training: {optimizer: adamw, weight_decay: 0.001, batch: 512, quick_batch: 32, epochs: 50}
    parameters: 900770
    recipe: standard
    protocol: subject
    reported:
      note: We found no figures for this network.
    assumptions:
      - Our filter and scaling stand in for those that PulseDB's signals come with.
      - Initial weights are Keras's, except for XResNet's Kaiming-normal convolutions and zeroed scales.

  xresnet1d101:
    <<: *moulaeifard2025
    summary: XResNet of 101 layers on PPG
    options: {blocks: [3, 4, 23, 3]}
    parameters: 1832098
    reported:
      sbp: {mae: 13.9}
      dbp: {mae: 8.5}
      note: PulseDB, unseen subjects. On seen subjects, 9.0 and 5.8.

  inception1d:
    <<: *moulaeifard2025
    summary: Six Inception modules on PPG
    builder: bpbench.models.papers.moulaeifard2025:inception
    options: {}
    parameters: 474818

  lenet1d:
    <<: *moulaeifard2025
    summary: LeNet on PPG
    builder: bpbench.models.papers.moulaeifard2025:lenet
    options: {}
    parameters: 659074

  # Known in outline: neither the methods section nor the authors' code was to hand

  eom2020:
    summary: CNN, BiGRU and attention on ECG and PPG
    fidelity: outline
    citation: >-
      Eom H, et al. End-to-end deep learning architecture for continuous blood pressure estimation
      using attention mechanism. Sensors, 2020.
    doi: 10.3390/s20082338
    builder: bpbench.models.papers.eom2020:build
    input:
      seconds: 5
      filters: {ecg: {low_hz: 0.5, high_hz: 35}, ppg: {low_hz: 0.5, high_hz: 15}}
      scale: zscore
    target_unit: mmhg
    training: {decay: 0.0001, batch: 512, quick_batch: 32, epochs: 100, patience: 10}
    parameters: 2779779
    recipe: standard
    reported:
      sbp: {mae: 4.06, sd: 4.04, r2: 0.52}
      dbp: {mae: 3.33, sd: 3.42, r2: 0.49}
      note: 15 volunteers, trained on each one's own data. The SD is the one given beside each MAE.
    assumptions:
      - Layers, filters and training settings are recalled, and were not checked against the paper.
      - The paper also uses a ballistocardiogram, which ICU databases lack.
      - Windows are z-scored, and training lasts up to 100 epochs.

  miao2020:
    summary: ResNet50 beside an LSTM on ECG
    fidelity: outline
    citation: >-
      Miao F, Wen B, Hu Z, et al. Continuous blood pressure measurement from one-channel
      electrocardiogram signal using deep-learning techniques. Artificial Intelligence in Medicine, 2020.
    doi: 10.1016/j.artmed.2020.101919
    builder: bpbench.models.papers.miao2020:build
    input: {signals: [ecg], seconds: 2.496, filters: {ecg: {low_hz: 0.5, high_hz: 35}}, scale: zscore}
    target_unit: mmhg
    training: {batch: 32, epochs: 100, patience: 10}
    parameters: 16789890
    recipe: standard
    protocol: subject
    reported:
      sbp: {mae: 7.10, md: -0.11, sd: 9.99}
      dbp: {mae: 4.61, md: 0.01, sd: 6.29}
      note: MIMIC-III, 428 test subjects. Taken from other authors' tables.
    assumptions:
      - >-
        The layers are ours: Schrumpf 2021's ResNet50 with mean pooling, beside two LSTMs of 128
        units, then a dense layer of 256. Kamanditya 2024 lists the original at 404,520 parameters,
        so ours is far larger.
      - The window of 2.5 s is recalled. The filter, the scaling and the training settings are ours.

  mahardika2023:
    summary: Five convolutions and an LSTM on PPG
    fidelity: outline
    citation: >-
      Mahardika T NQ, Fuadah YN, Jeong DU, Lim KM. PPG signals-based blood-pressure estimation using
      grid search in hyperparameter optimization of CNN-LSTM. Diagnostics, 2023.
    doi: 10.3390/diagnostics13152566
    builder: bpbench.models.papers.mahardika2023:build
    input: {signals: [ppg], seconds: 5, filters: {ppg: {low_hz: 0.5, high_hz: 20}}}
    target_unit: mmhg
    training: {batch: 64, epochs: 100, patience: 10}
    parameters: 121154
    recipe: standard
    reported:
      note: >-
        Given as 7.89 ± 3.79 (SBP) and 5.34 ± 2.89 (DBP) on MIMIC-III. Which of each pair is the MAE
        is unclear.
    assumptions:
      - Only the number and kinds of layers are the paper's. Their sizes are ours.
      - The window, the filter and the training settings are ours. The paper searches a grid.

  li2020:
    summary: Residual LSTMs on seven features a beat
    fidelity: outline
    citation: >-
      Li YH, Harfiya LN, Purwandari K, Lin YD. Real-time cuffless continuous blood pressure
      estimation using deep learning model. Sensors, 2020.
    doi: 10.3390/s20195606
    builder: bpbench.models.papers.li2020:build
    features: bpbench.models.papers.li2020:features
    input:
      seconds: 10
      filters: {ecg: {low_hz: 5, high_hz: 20}, ppg: {low_hz: 0.5, high_hz: 8}}
    target_unit: mmhg
    training: {batch: 64, epochs: 100, patience: 10}
    speed: {backend: jax}
    parameters: 431888
    recipe: standard
    reported:
      sbp: {mae: 6.73}
      dbp: {mae: 2.52}
      note: MIMIC-II. Recalled, and not checked against the paper.
    assumptions:
      - The seven features are recalled. The pulse's inflection stands in for its notch.
      - A BiLSTM of 64 units each way, three residual LSTMs of 128, and 8 beats from a 10 s window.
      - The filters and the training settings are ours.

  kachuee2017:
    summary: AdaBoost on arrival times and pulse shape
    fidelity: outline
    citation: >-
      Kachuee M, Kiani MM, Mohammadzade H, Shabany M. Cuffless blood pressure estimation algorithms
      for continuous health-care monitoring. IEEE Transactions on Biomedical Engineering, 2017.
    doi: 10.1109/TBME.2016.2580904
    builder: bpbench.models.papers.kachuee2017:build
    input: {mode: beatpair, signals: [ppg], fit: pad, points: 500, filters: {ppg: {low_hz: 0.25, high_hz: 10}}}
    recipe: standard
    reported:
      sbp: {mae: 11.17}
      dbp: {mae: 5.35}
      note: MIMIC-II, 942 subjects. Taken from other authors' tables.
    assumptions:
      - The paper's physiological features, as a re-implementation has them; not its whole-beat variant.
      - A Butterworth filter at 125 Hz stands in for wavelet denoising at 1 kHz.
      - &boosting Trees have depth 10 and linear loss; 1,000 at the paper budget, 300 at standard, 100 at quick.

  mousavi2019:
    summary: PCA and AdaBoost on one whole PPG cycle
    fidelity: outline
    citation: >-
      Mousavi SS, Firouzmand M, Charmi M, et al. Blood pressure estimation from appropriate and
      inappropriate PPG signals using a whole-based method. Biomedical Signal Processing and
      Control, 2019.
    doi: 10.1016/j.bspc.2018.08.022
    builder: bpbench.models.papers.mousavi2019:build
    input: {signals: [ppg], seconds: 5, filters: {ppg: {high_hz: 8, order: 4}}}
    recipe: standard
    protocol: random
    reported:
      sbp: {mae: 3.97, md: -0.05, sd: 8.90}
      dbp: {mae: 2.43, md: 0.19, sd: 4.17}
      note: MIMIC-II, 441 subjects, ten folds. Recalled, and not checked against the paper.
    assumptions:
      - One cycle from the centre of each window, padded to 2 s. The 43 components are recalled.
      - A Butterworth filter stands in for the FFT low-pass.
      - *boosting
