"""scikit-learn regressions on the pulse features of bpbench2026-ppg. Nothing here is tuned."""

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR

from bpbench.models.mean_pulse import Table, features
from bpbench.models.protocol import Inputs

ECG_COLUMNS = (1, 14, 15)


def pulse(inputs: Inputs) -> Table:
    return np.delete(features(inputs), ECG_COLUMNS, axis=1)


def pulse_and_demographics(inputs: Inputs) -> Table:
    return np.column_stack([pulse(inputs), inputs.age_years, inputs.sex, inputs.bmi])


def svr() -> TransformedTargetRegressor:
    pipeline = make_pipeline(StandardScaler(), SVR())
    return TransformedTargetRegressor(pipeline, transformer=StandardScaler())


def forest() -> RandomForestRegressor:
    """Breiman's usual settings for regression."""
    return RandomForestRegressor(500, min_samples_leaf=5, max_features=1 / 3)
