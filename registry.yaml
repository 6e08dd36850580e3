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

  hold-shrunk:
    kind: naive
    summary: The calibration reading, drawn towards the training mean as time passes
    protocols: [calibrated]
    recalls: shrunk-reading
    builder: bpbench.models.baselines:Mean
    parameters: 1

  demographics:
    kind: naive
    summary: A linear model of age, sex and BMI
    needs: [demographics]
    builder: bpbench.models.demographics:Linear
    parameters: 4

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
    needs: [ecg]
    parameters: 2

  # Our own

  bpbench2026: &bpbench2026
    kind: ours
    summary: Kernel ridge regression on the mean pulse, with a prediction interval
    builder: bpbench.models.pulse_ridge:PulseRidge
    input:
      filters: {ecg: {low_hz: 0.5, high_hz: 40}, ppg: {low_hz: 0.3, high_hz: 16}}
      scale: none
    parameters: 1001

  bpbench2026-calibrated:
    <<: *bpbench2026
    summary: Ridge regression on the mean pulse's change since the calibration, with an interval
    builder: bpbench.models.pulse_ridge:CalibratedRidge
    calibration: true
    calibration_segments: 12
    parameters: 267

  bpbench2026-ppg:
    <<: *bpbench2026
    summary: Kernel ridge regression on the mean pulse of the PPG alone, with an interval
    options: &few-people {widest: 0.95}
    input: &ppg-alone {signals: [ppg], filters: {ppg: {low_hz: 0.3, high_hz: 16}}, scale: none}

  bpbench2026-ppg-calibrated:
    <<: *bpbench2026
    summary: Kernel ridge regression on the PPG's change since the calibration, with an interval
    builder: bpbench.models.pulse_ridge:CalibratedKernelRidge
    options: *few-people
    input: {<<: *ppg-alone, seconds: 15, mirror: false, label: window}
    calibration: true
    calibration_segments: 4
    parameters: 562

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
    paper: &kamanditya2024-paper
      variants: [kamanditya2024-conv, kamanditya2024-conv-rr, kamanditya2024-no-rr, kamanditya2024]
      trainings: 10
      within_subjects: true
      block_s: 8
      bounds_each_segment: true
      exhibits:
        results: Tables 2 and 3
        durations: Figure 4
        pressures: Figure 5
        histogram: Figure 6a and b
        bland-altman: Figure 6c and d
        scatter: Figure 7
    reported:
      sbp: {mae: 5.317, md: 0.031, sd: 7.263, cp5: 59.634, cp10: 86.001, cp15: 94.970, <<: &b-b {bhs: B, aami: pass, ieee: B}}
      dbp: {mae: 3.296, md: -0.162, sd: 4.764, r: 0.918, cp5: 80.041, cp10: 95.418, cp15: 98.613, <<: &a-a {bhs: A, aami: pass, ieee: A}}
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
      - Its 8 s blocks are taken to run from the record's start. One that we did not keep whole is left out.
      - We choose weights on validation data. The paper keeps the best of ten folds on its test set.

  kamanditya2024-no-rr:
    <<: *kamanditya2024
    summary: Conv1D-LSTM on two beats
    options: {lstm: true, rr: false}
    paper: &kamanditya2024-variant {<<: *kamanditya2024-paper, variants: []}
    parameters: 35105
    reported:
      sbp: {mae: 5.306, md: -0.503, sd: 7.248, r: 0.877, cp5: 59.823, cp10: 85.919, cp15: 94.925, <<: *b-b}
      dbp: {mae: 3.328, md: -0.186, sd: 4.809, cp5: 79.632, cp10: 95.213, cp15: 98.576, <<: *a-a}
      note: &kamanditya2024-note >-
        Tables 2 and 3: MIMIC-III, 431 subjects, each on both sides of the split; the best of ten
        folds, chosen on the test set.

  kamanditya2024-conv:
    <<: *kamanditya2024
    summary: Conv1D on two beats
    options: {lstm: false, rr: false}
    paper: *kamanditya2024-variant
    parameters: 28833
    reported:
      sbp: {mae: 6.061, md: 0.774, sd: 8.076, cp5: 53.143, cp10: 81.489, cp15: 92.924, bhs: B, aami: pass, ieee: C}
      dbp: {mae: 3.812, md: -0.132, sd: 5.397, cp5: 74.117, cp10: 93.649, cp15: 98.073, <<: *a-a}
      note: >-
        Tables 2 and 3: MIMIC-III, 431 subjects, each on both sides of the split. Table 2 passes an SD
        of 8.076 under AAMI, whose limit is 8.

  kamanditya2024-conv-rr:
    <<: *kamanditya2024
    summary: Conv1D on two beats, with RR intervals
    options: {lstm: false, rr: true}
    paper: *kamanditya2024-variant
    parameters: 28865
    reported:
      sbp: {mae: 5.962, md: 0.074, sd: 7.998, cp5: 53.936, cp10: 82.218, cp15: 93.304, <<: *b-b}
      dbp: {mae: 3.767, md: 0.049, sd: 5.335, cp5: 74.942, cp10: 93.778, cp15: 98.128, <<: *a-a}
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
    input: {mode: beatpair, fit: pad-then-scale, points: 250, filters: *ecg-2-20-ppg-05-20}
    target_unit: mmhg
    training:
      {learning_rate: 0.01, short_learning_rate: 0.001, decay: 0.00002, batch: 28, epochs: 1000, patience: 100}
    speed: {backend: jax, lstm_kernel: true}
    parameters: 38370
    recipe: jeong2021
    protocol: subject
    test_percent: 20
    validation_percent: 8
    paper:
      one_record: true
      periods:
        - {title: The first 48 s, span_s: [0, 48]}
        - title: Another 48 s
          span_s: [100, 148]
          reported:
            sbp: {mae: 3.2, mape: 2.9, md: 0.03, sd: 4.3, cp5: 79.9, cp10: 97.0, cp15: 99.5}
            dbp: {mae: 1.4, mape: 2.5, md: 0.01, sd: 2.1, cp5: 96.1, cp10: 99.9, cp15: 100}
        - title: From 80 to 800 s
          span_s: [80, 800]
          reported:
            sbp: {mae: 3.5, mape: 3.2, md: 0.5, sd: 4.5, cp5: 76.6, cp10: 96.9, cp15: 99.4}
            dbp: {mae: 1.8, mape: 3.3, md: 0.3, sd: 2.4, cp5: 95.2, cp10: 99.9, cp15: 100}
      also_shuffled: >-
        Ten patients of 48 s hold about 600 beats, yet the paper reports 7,400 test samples, and a
        Durbin-Watson of 1.97, which errors in time order would not give.
      exhibits:
        results: Table 1
        periods: Table 1
        scatter: Figure 1
        bland-altman: Figure 2A and B
        histogram: Figure 2C and D
        cumulative: Figure S3
    reported:
      sbp: {mae: 1.2, md: -0.02, sd: 1.6, r2: 0.980, r2_adjusted: 0.979, durbin_watson: 1.97, mape: 1.0, cp5: 99.4, cp10: 99.9, cp15: 100, <<: *a-a}
      dbp: {mae: 1.0, md: 0.2, sd: 1.3, r2: 0.967, r2_adjusted: 0.966, durbin_watson: 1.99, mape: 1.33, cp5: 99.6, cp10: 100, cp15: 100, <<: *a-a}
      note: "Table 1: MIMIC, 48 s from each of 48 subjects, 10 of them tested."
    assumptions:
      - Both plain LSTMs have 28 units, which gives the paper's 38,370 parameters exactly.
      - The convolution is unpadded, and its L2 penalty is 0.0001.
      - Early stopping has a patience of 100 epochs. At the paper's learning rate the loss is too noisy for 20.
      - The quick and standard budgets use a rate of 0.001. At 0.01, a short training's loss does not fall.
      - Filters are second-order Butterworth. A pair of beats longer than 2 s is cut at 250 samples.
      - The 80/20 split is by subject, since the paper speaks of testing on 10 patients.
      - >-
        The paper draws each patient's 48 s at random. `reproduce` takes the first ten kept windows
        of the longest record, and for "another 48 s" the ten from 100 s on. It does not train again.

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
    paper:
      exhibits:
        results: Tables 2 to 4
        histogram: Figures 2 to 4
        bland-altman: Figures 5 to 7
        scatter: Figures 8 to 10
    reported:
      sbp: {mae: 4.41, sd: 6.11, r: 0.80, cp5: 67.66, cp10: 89.82, cp15: 96.82, within_limits: 93.55, bhs: A, aami: pass}
      dbp: {mae: 2.91, sd: 4.23, r: 0.85, cp5: 82.79, cp10: 96.12, cp15: 99.09, within_limits: 93.62, bhs: A, aami: pass}
      map: {mae: 2.77, sd: 3.88, r: 0.86, cp5: 84.21, cp10: 97.38, cp15: 99.58, within_limits: 93.72, bhs: A, aami: pass}
      note: "Tables 2 to 4: MIMIC-III, over 200,000 windows from a pool of 6,972 subjects."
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
    paper:
      one_record: true
      calibration_segments: 10
      af:
        test_percent: 19
        validation_percent: 14
        reported:
          sbp: {mae: 6.32, sd: 8.11, r: 0.95}
          dbp: {mae: 7.21, sd: 7.98, r: 0.87}
          map: {mae: 5.59, sd: 6.94, r: 0.92}
          note: 21 patients with atrial fibrillation, 4 of them tested.
      exhibits:
        results: Tables 1 to 3
        calibration: Table 5
        scatter: Figure 4a, c and e
        bland-altman: Figure 4b, d and f
        af-scatter: Figure 5
        calibration-scatter: Figure 6
        trends: Figure 7
    reported:
      sbp: {mae: 5.09, md: -0.04, sd: 6.30, rmse: 6.33, r: 0.96, mape: 4.31, cp5: 56.5, cp10: 88.6, cp15: 98.5, bhs: B, aami: pass}
      dbp: {mae: 5.55, md: 0.01, sd: 7.07, rmse: 7.07, r: 0.90, mape: 7.93, cp5: 53.6, cp10: 85.1, cp15: 96.4, bhs: B, aami: pass}
      map: {mae: 4.07, md: -0.01, sd: 5.17, rmse: 5.16, r: 0.92, mape: 4.54, cp5: 67.9, cp10: 94.7, cp15: 99.3, bhs: A}
      note: "Tables 1 to 3: a private ICU database of 284 subjects."
    reported_calibrated:
      sbp: {mae: 4.39, sd: 5.44, r: 0.96}
      dbp: {mae: 4.65, sd: 5.75, r: 0.92}
      map: {mae: 3.38, sd: 4.32, r: 0.96}
      note: >-
        Table 5: after calibration on a short stretch of each subject. The MAP's error is the text's.
        The table has 5.75, which repeats the DBP's SD.
    assumptions:
      - >-
        The paper gives no sizes. Its two residual blocks here have 32 and 64 filters with kernel
        3, each followed by max pooling of 2, and a BiLSTM of 64 units in each direction.
      - The L2 penalty is 0.0001, on the convolutions. The dropout follows the BiLSTM.
      - Mean squared error, batch 64, and up to 100 epochs with a patience of 10.
      - The label is the window's last beat. The paper used the monitor's own reading at that time.
      - Each window is scaled to -1..1 on its own.
      - The 70/10/20 split is taken to be of shuffled windows.
      - Calibration is 20 steps of 16 examples, at a tenth of the learning rate. `reproduce` takes them from each subject's first 20 s of test segments.
      - A patient's one recording is taken to be the longest.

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
    speed: {onednn: true}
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
    speed: {backend: jax}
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
    speed: {onednn: true}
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

  gonzalez2023: &gonzalez2023
    summary: ResNet with squeeze-and-excitation on PPG
    fidelity: exact
    citation: González S, et al. The bp-benchmark study. Scientific Data, 2023.
    doi: 10.1038/s41597-023-02020-6
    builder: bpbench.models.papers.gonzalez2023:build
    version: 2
    options: {first_kernel: 13, kernel: 5, blocks: 8}
    input: {signals: [ppg], seconds: 5, scale: zscore}
    training: {batch: 256, quick_batch: 32, epochs: 100, patience: 20}
    parameters: 795586
    recipe: standard
    protocol: subject
    reported:
      sbp: {mae: 16.59}
      dbp: {mae: 8.30}
      note: &gonzalez2023-note >-
        UCI's Part 4, after training on Parts 1 and 2, from the authors' results notebook. The
        training mean gets 17.62 and 8.55.
    assumptions:
      - Of the authors' four configurations, this is the one for UCI, which comes from ICU recordings.
      - It has 791,682 trainable parameters. The authors' 791,746 include a batch norm that is never used.
      - The authors' 10 checks of patience, one every 2 epochs, are 20 checks of one epoch here.
      - Targets are standardised, where the authors scale them by their extremes.
      - Batch-norm statistics are measured with dropout off. The authors keep running averages with it on.
      - &zero-biases Initial weights are PyTorch's, as the authors' are, except that biases start at zero.

  gonzalez2023-unet:
    <<: *gonzalez2023
    summary: A small U-Net, PPG to ABP waveform
    builder: bpbench.models.papers.gonzalez2023:unet
    options: {}
    input: {signals: [ppg], seconds: 5, scale: zscore, waveform: true}
    aligned: true
    training: {batch: 512, quick_batch: 32, epochs: 100}
    parameters: 29745
    reported: {sbp: {mae: 16.93}, dbp: {mae: 7.88}, note: *gonzalez2023-note}
    assumptions:
      - Of the authors' configurations, this is the one for UCI.
      - >-
        The authors shift each record's PPG to lie over its ABP. We shift each training segment's
        ABP, by up to half a beat, so that no test pressure is needed.
      - SBP and DBP are the means of the drawn waveform's beats. The authors take their medians.
      - The ABP is standardised, where the authors scale it by its global extremes.
      - *zero-biases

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
    speed: {onednn: true}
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
      - &keras-initialisers Initial weights are Keras's. The authors used PyTorch.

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
    speed: {onednn: true}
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
    speed: {backend: jax, onednn: false} # with oneDNN it took over 30 times as long
    options: {}
    parameters: 474818

  lenet1d:
    <<: *moulaeifard2025
    summary: LeNet on PPG
    builder: bpbench.models.papers.moulaeifard2025:lenet
    speed: {}
    options: {}
    parameters: 659074

  s4:
    <<: *moulaeifard2025
    summary: Four S4 state-space blocks on PPG
    builder: bpbench.models.papers.s4:build
    options: {width: 512}
    training: {optimizer: adamw, weight_decay: 0.001, batch: 32, epochs: 30}
    speed: {backend: jax}
    parameters: 2144258
    reported:
      note: >-
        We found no MAE. On unseen PulseDB subjects its SBP limits of agreement are about ±34 mmHg,
        read by eye from Figure 2, much as those of xresnet1d101.
    assumptions:
      - Our filter and scaling stand in for those that PulseDB's signals come with.
      - >-
        As in the authors' code, only the mix of the 8 states is trained. They hold it as 4 complex
        numbers and we as 8 real ones, which gives the same kernels from another starting point.
      - The count includes 2,048 fixed time steps. 2,142,210 parameters are trained.
      - *keras-initialisers

  minirocket:
    summary: 9,996 features of fixed kernels on PPG, and a ridge regression
    fidelity: exact
    citation: >-
      Dempster A, Schmidt DF, Webb GI. MiniRocket: a very fast (almost) deterministic transform for
      time series classification. arXiv 2012.08791, 2021.
    builder: bpbench.models.papers.minirocket:MiniRocket
    input: {signals: [ppg], seconds: 10, filters: {ppg: {low_hz: 0.5, high_hz: 8, order: 4}}, scale: zscore}
    parameters: 9997
    recipe: standard
    reported:
      note: It is a general method for time series. We found no figure for blood pressure.
    assumptions:
      - The transform is the authors'. The window, the filter and the scaling are ours.
      - Features are standardised on 2,048 training segments.
      - The penalty, from 0.01 to 1,000 times the number of examples, is chosen on validation data.

  huang2022:
    summary: "MLP-BP: an MLP-Mixer behind a BiLSTM, on four beats"
    fidelity: assumed
    citation: >-
      Huang B, et al. MLP-BP: a novel framework for cuffless blood pressure measurement with PPG and
      ECG signals based on MLP-Mixer neural networks. Biomedical Signal Processing and Control, 2022.
    builder: bpbench.models.papers.huang2022:build
    features: bpbench.models.papers.huang2022:features
    input: {seconds: 8, scale: zscore}
    training: {learning_rate: 0.0003, batch: 256, quick_batch: 32, epochs: 200}
    speed: {backend: jax}
    parameters: 2550914
    recipe: standard
    protocol: random
    test_percent: 15
    reported:
      sbp: {mae: 3.52}
      dbp: {mae: 2.13}
      note: >-
        MIMIC-II, from a review that lists it as split by subject. The authors' script shuffles the
        examples. bp-benchmark's port gets 17.57 and 8.38 on unseen UCI records, as the mean does.
    assumptions:
      - The layers are those of the authors' script for the LSTM variant. Its data loader is missing.
      - >-
        The input is ours: the middle four RR cycles of 8 s, each stretched to 128 points, with six
        pass bands of each signal.
      - The authors' schedule is missing too. We use Adam's usual betas and a constant rate of 0.0003.
      - Targets are standardised, where the authors divide them by 100.
      - *keras-initialisers

  su2018:
    summary: "DeepRNN: residual LSTMs over 64 beats"
    fidelity: assumed
    citation: >-
      Su P, Ding X-R, Zhang Y-T, Liu J, Miao F, Zhao N. Long-term blood pressure prediction with deep
      recurrent neural networks. IEEE BHI, 2018.
    doi: 10.1109/BHI.2018.8333434
    builder: bpbench.models.papers.su2018:build
    features: bpbench.models.papers.su2018:features
    input:
      seconds: 60
      label: window
      filters: &for-beat-features {ecg: {low_hz: 5, high_hz: 20}, ppg: {low_hz: 0.5, high_hz: 8}}
    targets: [sbp, dbp, map]
    training: {clip_norm: 5, batch: 32, epochs: 100, patience: 10}
    speed: {backend: jax}
    parameters: 599953
    recipe: standard
    reported:
      sbp: {rmse: 3.90}
      dbp: {rmse: 2.66}
      note: The abstract, on the authors' own 84 people. Whether the split separates them is unknown.
    assumptions:
      - The layers are the authors'. Their features are missing, so these are li2020's.
      - >-
        The authors estimate every beat. We train and score the mean of the middle six against the
        5 s window, so an estimate sees up to 30 s of later signal.
      - A stretch under 60 s is mirrored, and so are the beats of a window that has fewer than 64.
      - >-
        Targets are standardised, and the loss is their mean squared error, where the authors take
        its root. Up to 100 epochs stand in for their 100,000 steps.

  # Known at second hand: the sizes come from other people's accounts of the paper

  panwar2020:
    summary: "PP-Net: two convolutions and two LSTMs on PPG"
    fidelity: assumed
    citation: >-
      Panwar M, Gautam A, Biswas D, Acharyya A. PP-Net: a deep learning framework for PPG-based blood
      pressure and heart rate estimation. IEEE Sensors Journal, 2020.
    doi: 10.1109/JSEN.2020.2990864
    builder: bpbench.models.papers.panwar2020:build
    input: {signals: [ppg], seconds: 8, points: 250}
    training: {batch: 100, quick_batch: 32, epochs: 50}
    speed: {backend: jax}
    parameters: 124654
    recipe: standard
    protocol: random
    reported:
      note: An MAE of 3.14 over SBP and DBP together, on MIMIC-II in ten folds that share subjects.
    assumptions:
      - &second-hand The layers come from another party's account of the paper.
      - The output for heart rate is left out. The last LSTM step feeds the other two.
      - Each window is low-passed, read at 31.25 Hz and scaled to -1..1. Targets are standardised.

  mohammadi2025:
    summary: CNN, two BiLSTMs and attention on PPG
    fidelity: assumed
    citation: >-
      Mohammadi, et al. Cuff-less blood pressure monitoring via PPG signals using a hybrid CNN-BiLSTM
      deep learning model with attention mechanism. Scientific Reports, 2025.
    doi: 10.1038/s41598-025-07087-2
    builder: bpbench.models.papers.mohammadi2025:build
    input: {signals: [ppg], seconds: 8.192, filters: {ppg: {low_hz: 0.5, high_hz: 8, order: 4}}, scale: zscore}
    training: {batch: 64, quick_batch: 32, epochs: 500, patience: 30}
    speed: {backend: jax}
    parameters: 689219
    recipe: standard
    reported:
      sbp: {mae: 1.88}
      dbp: {mae: 1.34}
      note: >-
        MIMIC-II, in five folds of a kind not stated. Another party got 12.78 and 8.25 on unseen
        VitalDB cases, where the mean gets 15.00 and 9.53.
    assumptions:
      - *second-hand
      - The filter and the z-scoring are ours, and targets are standardised.

  # With a calibration as an input

  liu2024:
    summary: "HGCTNet: CNN and transformer, guided by 31 features"
    fidelity: exact
    citation: >-
      Liu Z-D, et al. HGCTNet: handcrafted feature-guided CNN and transformer network for wearable
      cuffless blood pressure measurement. IEEE Journal of Biomedical and Health Informatics, 2024.
    doi: 10.1109/JBHI.2024.3395445
    builder: bpbench.models.papers.liu2024:build
    features: bpbench.models.papers.liu2024:features
    calibration: true
    input:
      seconds: 10
      filters: {ecg: {low_hz: 0.5, high_hz: 40}, ppg: {low_hz: 0.5, high_hz: 20}}
      scale: zscore
    target_unit: mmhg
    training: {loss: huber, huber_delta: 4, weight_decay: 0.0001, batch: 64, quick_batch: 32, epochs: 200, patience: 20}
    speed: {onednn: true}
    parameters: 2401954
    recipe: standard
    reported:
      sbp: {mae: 6.1}
      dbp: {mae: 5.2}
      note: >-
        Aurora-BP, unseen subjects calibrated at their first visit, at second hand. With only ECG and
        PPG, SBP 6.5. Another party's re-run got 10.55 and 7.59, where `hold` gets 12.12 and 9.27.
    assumptions:
      - It takes 10 s of ECG and PPG at 125 Hz, with no pressure-pulse signal and no demographics.
      - >-
        The 31 features are another party's list. We take them from the window's mean pulse, with its
        inflection for its notch, and standardise them. A window with no pulse gets no answer.
      - The loss and the weight decay are second-hand, the decay is decoupled, and the patience is ours.
      - >-
        The estimate's share beside the known pressure starts at 0. The authors draw it from a standard
        normal, and a short training cannot undo a far draw. In a short training on UCI the share stays near 0,
        so the network repeats the calibration. Starting it at one half is not significantly better.
      - The attention's initial weights are Keras's.

  hill2021:
    summary: A V-Net that corrects the PPG, stretched to the last reading
    fidelity: exact
    citation: >-
      Hill BL, Rakocz N, Rudas Á, et al. Imputation of the continuous arterial line blood pressure
      waveform from non-invasive measurements using deep learning. Scientific Reports, 2021.
    doi: 10.1038/s41598-021-94913-y
    builder: bpbench.models.papers.hill2021:build
    features: bpbench.models.papers.hill2021:features
    calibration: true
    input: {seconds: 32, points: 3200, filters: {ecg: {high_hz: 16}, ppg: {high_hz: 16}}, waveform: true}
    aligned: true
    training: {optimizer: nadam, batch: 32, quick_batch: 8, epochs: 100, patience: 10}
    parameters: 2180333
    recipe: standard
    reported:
      note: >-
        A waveform RMSE of 5.823 on 463 patients, with a new cuff reading about every 5 minutes. We
        found no SBP or DBP error. `--recalibrate-min 5` gives that schedule.
    assumptions:
      - Its training pairs lie any time apart, so it takes the log of the time since the reading.
      - A Butterworth filter stands in for the FIR one. Each window is scaled to -1..1, and then standardised.
      - The ABP is standardised, and each training segment's is shifted by up to half a beat, to lie over its PPG.
      - >-
        The loss is the waveform's mean squared error. The authors add the error at each beat's peak
        and trough, and a small penalty on the correction. The epochs are ours.

  joung2023:
    summary: "PPG2BP-Net: a Siamese CNN on the PPG now and at the calibration"
    fidelity: assumed
    citation: >-
      Joung J, Jung C-W, Lee H-C, et al. Continuous cuffless blood pressure monitoring using
      photoplethysmography-based PPG2BP-net for high intrasubject blood pressure variations.
      Scientific Reports, 2023.
    doi: 10.1038/s41598-023-35492-y
    builder: bpbench.models.papers.joung2023:build
    calibration: true
    input: {signals: [ppg], seconds: 10, points: 500, scale: zscore}
    training: {learning_rate: 0.0001, short_learning_rate: 0.001, batch: 64, quick_batch: 32, epochs: 1000, patience: 20}
    parameters: 166554
    recipe: standard
    reported:
      sbp: {mae: 7.99, sd: 10.26}
      dbp: {mae: 4.79, sd: 6.25}
      note: >-
        797 unseen surgical patients with one calibration, at second hand. Holding it has an error SD
        of 19.81 and 11.63.
    assumptions:
      - The structure is from a summary of the paper, and the sizes from other parties' versions of it.
      - Mean squared error, Adam, a patience of 20, and z-scored windows with no filter. Targets are standardised, as in the paper.
      - Below the paper budget the learning rate is 0.001. The paper's 0.0001 is meant for 1,000 epochs.
      - A batch mixes subjects at random, where the paper's has 64 different ones.
      - It gets one calibration segment, where the paper averages the answers from two.
      - In a short training on surgical patients, neither unscaled windows nor the paper's learning rate lowers the validation error.

  schlesinger2020:
    summary: A Siamese AlexNet on spectrograms of the PPG
    fidelity: outline
    citation: >-
      Schlesinger O, Vigderhouse N, Eytan D, Moshe Y. Blood pressure estimation from PPG signals
      using convolutional neural networks and Siamese network. ICASSP, 2020.
    builder: bpbench.models.papers.schlesinger2020:build
    calibration: true
    input: {signals: [ppg], seconds: 30, points: 1200, scale: zscore}
    target_unit: mmhg
    training: {loss: mae, learning_rate: 0.0003, batch: 32, epochs: 100, patience: 10}
    parameters: 9779842
    recipe: standard
    reported:
      sbp: {mae: 5.95}
      dbp: {mae: 3.41}
      note: >-
        MIMIC-II, 304 patients, at second hand. Windows more than 40 mmHg from the calibration were
        removed, which we never do.
    assumptions:
      - Every width and kernel, the dropout and the range of 0 to 10 Hz are another party's guesses.
      - >-
        With that dropout of 0.5, a short training on UCI learns only to repeat the calibration. Without dropout,
        the network fits its training subjects, but is no better on validation subjects.
      - The PPG is z-scored and read at 40 Hz, and its power is on a log scale.
      - The learning rate and the epochs are ours.

  poon2005:
    summary: Equations in arrival time, with nothing trained
    fidelity: assumed
    citation: >-
      Poon CCY, Zhang YT. Cuff-less and noninvasive measurements of arterial blood pressure by pulse
      transit time. IEEE EMBC, 2005.
    builder: bpbench.models.papers.poon2005:Equations
    needs: [ecg]
    calibration: true
    parameters: 0
    recipe: standard
    reported:
      sbp: {rmse: 5.75}
      dbp: {rmse: 3.50}
      note: Not the paper's own, but from Su 2018's table, on Su's data.
    assumptions:
      - The equations and their constant, 0.031 per mmHg, are second-hand. The attribution is recalled.
      - >-
        The arrival time runs to the pulse's foot, and includes the monitor's own delay, which pulls
        the estimate towards `hold`. There is no answer where it is not positive.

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
    speed: {onednn: true}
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
      sbp: {mae: 5.34, sd: 7.04}
      dbp: {mae: 2.89, sd: 3.79}
      note: MIMIC-III, 55 subjects. Taken from Kamanditya 2024's Table 4, by the same group.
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
      filters: *for-beat-features
    target_unit: mmhg
    training: {batch: 64, epochs: 100, patience: 10}
    speed: {backend: jax}
    parameters: 431888
    recipe: standard
    reported:
      sbp: {mae: 6.73, sd: 14.51}
      dbp: {mae: 2.52, sd: 6.44}
      note: MIMIC-II. Taken from Seo 2022's comparison table.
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
      note: MIMIC-II, 441 subjects, ten folds. Taken from Baker 2021's Table 6; the mean errors are recalled.
    assumptions:
      - One cycle from the centre of each window, padded to 2 s. The 43 components are recalled.
      - A Butterworth filter stands in for the FFT low-pass.
      - *boosting
