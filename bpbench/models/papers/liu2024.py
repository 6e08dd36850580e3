"""Liu et al. 2024: HGCTNet, a CNN and a transformer, guided by made features and a known BP."""

from typing import Any

import keras
import numpy as np
from keras import layers, ops

from bpbench.arrays import FS_HZ, Samples
from bpbench.models.layers import (
    known_pressure,
    registered,
    segment_input,
    standardised,
    torch_norm,
)
from bpbench.models.protocol import Inputs
from bpbench.models.pulse_features import describe_pulses, r_peaks_of
from bpbench.segmentation.spec import InputSpec

_FEATURES = 31
_WIDTH, _HEADS = 256, 2


def _stroke(wave: Samples, start: int, stop: int) -> list[float]:
    """Its duration, slope, area and height."""
    duration_s, height = max(stop - start, 1) / FS_HZ, abs(wave[stop] - wave[start])
    area = (wave[start : stop + 1] - min(wave[start], wave[stop])).sum() / FS_HZ
    return [duration_s, height / duration_s, area, height]


def _rise_and_fall(wave: Samples, peak: int, falls_to: int | None = None) -> list[float]:
    """From the minimum before the peak to the one after it."""
    before = np.flatnonzero(np.diff(wave[: peak + 1]) <= 0).max(initial=-1) + 1
    after = peak + np.flatnonzero(np.diff(wave[peak:], append=np.inf) >= 0)[0]
    return _stroke(wave, before, peak) + _stroke(wave, peak, falls_to or after)


def _of_window(ecg: Samples, ppg: Samples, hr_bpm: float) -> list[float] | float:
    """Compute the features of the mean of the three PPG cycles that follow each R peak."""
    cycle, r_peaks = round(60 * FS_HZ / hr_bpm), r_peaks_of(ecg)
    if not len(r_peaks := r_peaks[r_peaks + 3 * cycle <= len(ppg)]):
        return np.nan
    mean = ppg[r_peaks[:, None] + np.arange(3 * cycle)].mean(axis=0)
    landmarks = describe_pulses(mean[None], np.zeros(1), np.zeros(1), np.array([cycle]))
    times_s = np.concatenate(
        [landmarks.foot_s, landmarks.steepest_s, landmarks.peak_s, landmarks.inflection_s]
    )
    if np.isnan(times_s).any():
        return np.nan
    foot, steepest, peak, _ = np.rint(times_s * FS_HZ).astype(int)
    slope = np.gradient(mean) * FS_HZ
    bend, pulse = np.gradient(slope) * FS_HZ, mean[foot : foot + cycle]
    return [
        *times_s[:3],
        *_rise_and_fall(mean, peak, foot + cycle),
        *_rise_and_fall(slope, steepest),
        *_rise_and_fall(bend, foot + int(bend[foot : steepest + 1].argmax())),
        *(times_s[3] - times_s[[2, 1]]),
        hr_bpm,
        (pulse.mean() - pulse.min()) / np.ptp(pulse),
    ]


def features(inputs: Inputs) -> Samples:
    out = np.empty((len(inputs.x), _FEATURES), np.float32)
    for row, (ecg, ppg) in enumerate(inputs.x.transpose(0, 2, 1)):
        out[row] = _of_window(ecg, ppg, inputs.hr_bpm[row])
    return out


@registered
class Positions(layers.Layer):
    """Adds sines and cosines of each step's place."""

    def call(self, x: Any) -> Any:
        _, steps, width = x.shape
        angles = np.arange(steps)[:, None] / 10_000 ** (np.arange(0, width, 2) / width)
        waves = np.stack([np.sin(angles), np.cos(angles)], axis=2)
        return x + waves.reshape(steps, width).astype("float32")


@registered
class Blend(layers.Layer):
    """A trained share of the estimate, and the rest from the known pressure."""

    def build(self, estimate_shape: tuple[int, int]) -> None:
        self.share = self.add_weight(shape=estimate_shape[1:], initializer="zeros")

    def call(self, estimate: Any, known: Any) -> Any:
        return known + (estimate - known) * self.share


def _kaiming() -> dict[str, Any]:
    return {"kernel_initializer": keras.initializers.VarianceScaling(2, "fan_out")}


def _conv(x: Any, width: int, kernel: int = 3, bias: bool = False) -> Any:
    return torch_norm()(layers.Conv1D(width, kernel, 1, "same", use_bias=bias, **_kaiming())(x))


def _dense(x: Any, units: int, bias: bool = True) -> Any:
    return layers.Dense(units, use_bias=bias, **_kaiming())(x)


def _mlp(x: Any, hidden: int, units: int, dropout: float) -> Any:
    return _dense(layers.Dropout(dropout)(layers.ReLU()(_dense(x, hidden))), units)


def _convolved(x: Any) -> Any:
    for width in (32, 64):
        for _ in range(2):
            x = layers.ReLU()(_conv(x, width, bias=True))
        x = layers.MaxPooling1D(2)(x)
    for width in (128, 256, _WIDTH):
        y = _conv(layers.ReLU()(_conv(layers.ReLU()(_conv(x, width)), width)), width)
        x = layers.ReLU()(y + (x if x.shape[-1] == width else _conv(x, width, 1)))
        x = layers.MaxPooling1D(2, 3)(x)
    return x


def _encoded(x: Any) -> Any:
    x = layers.Dropout(0.1)(Positions()(x))
    for _ in range(2):
        y = layers.LayerNormalization(epsilon=1e-5)(x)
        # Keras divides scores by the root of a head's width, and the authors by that of all heads'.
        y = layers.MultiHeadAttention(_HEADS, _WIDTH // _HEADS, dropout=0.1)(y / _HEADS**0.5, y)
        x = x + layers.Dropout(0.1)(y)
        y = _mlp(layers.LayerNormalization(epsilon=1e-5)(x), 512, _WIDTH, 0.1)
        x = x + layers.Dropout(0.1)(y)
    return x


def build(spec: InputSpec) -> Any:
    inputs = [segment_input(spec), keras.Input((_FEATURES,), name="features"), known_pressure()]
    x, made = _convolved(inputs[0]), standardised(inputs[1])
    guided = _dense(ops.swapaxes(x, 1, 2), 8, False) + ops.expand_dims(_dense(made, 8, False), 1)
    x = x * ops.softmax(ops.swapaxes(_dense(ops.tanh(guided), 1, False), 1, 2))
    x = (ops.mean(_encoded(x), 1) + ops.mean(x, 1)) * _mlp(made, 128, _WIDTH, 0.5)
    return keras.Model(inputs, Blend()(_mlp(x, 128, 2, 0.5), inputs[2][:, :2]))
