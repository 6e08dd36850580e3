"""Huang et al. 2022: MLP-BP, an MLP-Mixer behind a BiLSTM, on four beats of ECG and PPG."""

from typing import Any

import keras
import numpy as np
from keras import layers
from scipy.signal import butter, sosfiltfilt

from bpbench.arrays import FS_HZ, Samples
from bpbench.models.protocol import Inputs
from bpbench.models.pulse_features import r_peaks_of
from bpbench.segmentation.spec import InputSpec

_STEPS, _CYCLES, _WIDTH = 128, 4, 256
_BANDS_HZ = ((0.5, 40), (0.5, 20), (0.5, 8), (0.5, 3), (3, 10), (10, 30))
_FILTERS = [butter(2, band, "bandpass", fs=FS_HZ, output="sos") for band in _BANDS_HZ]
_SHAPE = (_STEPS, _CYCLES * 2 * len(_FILTERS))


def features(inputs: Inputs) -> Samples:
    """The middle four RR cycles of each filtered copy. A window with fewer repeats them."""
    copies = np.concatenate([sosfiltfilt(each, inputs.x, axis=1) for each in _FILTERS], axis=2)
    out = np.full((len(copies), *_SHAPE), np.nan, np.float32)
    for row, signals in enumerate(copies):
        r_peaks = r_peaks_of(inputs.x[row, :, 0])
        if len(r_peaks) > 1:
            first = max(len(r_peaks) - 1 - _CYCLES, 0) // 2
            cycles = np.resize(np.arange(first, len(r_peaks) - 1), _CYCLES)
            at = np.linspace(r_peaks[cycles], r_peaks[cycles + 1], _STEPS, endpoint=False)
            low, share = at.astype(int), at[:, :, None] % 1
            out[row] = (signals[low] * (1 - share) + signals[low + 1] * share).reshape(_SHAPE)
    return out


def _mlp(x: Any, hidden: int) -> Any:
    return layers.Dense(x.shape[-1])(layers.Dense(hidden, activation="gelu")(x))


def _norm(x: Any) -> Any:
    return layers.LayerNormalization(epsilon=1e-5)(x)


def _transposed(x: Any) -> Any:
    return layers.Permute((2, 1))(x)


def build(spec: InputSpec) -> Any:
    cycles = keras.Input(_SHAPE, name="x")
    x = layers.Bidirectional(layers.LSTM(_WIDTH // 2, return_sequences=True))(cycles)
    for _ in range(4):
        x = layers.Add()([x, _transposed(_mlp(_transposed(_norm(x)), 256))])
        x = layers.Add()([x, _mlp(_norm(x), 512)])
    # The steps serve as channels, and the convolutions slide along the features.
    x = _transposed(_norm(x))
    for filters in (2 * _STEPS, 4 * _STEPS):
        x = layers.Conv1D(filters, 6, 4, activation="relu")(layers.ZeroPadding1D(1)(x))
    x = layers.Dropout(0.3)(layers.Dense(128)(layers.GlobalAveragePooling1D()(x)))
    return keras.Model(cycles, layers.Dense(2)(layers.ReLU()(x)))
