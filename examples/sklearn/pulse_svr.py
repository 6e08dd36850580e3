"""An example scikit-learn pipeline. bpbench fits one pipeline for SBP and another for DBP."""

import numpy as np
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR


def features(inputs):
    """Return one row for each segment: its heart rate, and quantiles of the PPG and its slope."""
    ppg = inputs.x[:, :, 0]
    quantiles = np.linspace(0.05, 0.95, 7)
    levels, slopes = (np.quantile(each, quantiles, axis=1).T for each in (ppg, np.diff(ppg)))
    return np.column_stack([inputs.hr_bpm, levels, slopes])


def build(c):
    return make_pipeline(StandardScaler(), SVR(C=c))
