"""Each hand-written kernel against plain NumPy or SciPy."""

import os
from importlib import import_module

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal
from scipy.signal import detrend
from scipy.stats import skew

from bpbench.curation.measures import analyse
from bpbench.curation.stage import KERNEL_MODULES
from bpbench.signals import jit, quality, shapes
from bpbench.signals import resample as resampling
from bpbench.signals.butterworth import NO_FILTER, PAD, butterworth, filter_stretches
from bpbench.signals.decode import parse_rows
from bpbench.signals.fir import as_taps, correlate, gaussian_slope
from bpbench.signals.gaps import valid_runs
from bpbench.signals.jit import annotated_signatures, awaits_compiling, compile_ahead
from bpbench.signals.levels import live_share, out_of_range, quantize, window_levels
from bpbench.signals.neighbours import running_median
from bpbench.signals.order import median_interval, median_of
from bpbench.signals.resample import resample
from bpbench.signals.sketch import sketch
from bpbench.sources.simulator import simulate_person


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


def wave(windows=4, period=100):
    return np.sin(np.arange(625 * windows) * 2 * np.pi / period).astype(np.float32)


@pytest.mark.parametrize("taps", [gaussian_slope(2.5), as_taps(np.hanning(17))])
@pytest.mark.parametrize("length", [16, 17, 1000])
def test_fir_filter_equals_scipys(taps, length):
    expected = ndimage.correlate1d(noise(length), taps, mode="nearest")
    np.testing.assert_allclose(correlate(noise(length), taps), expected, atol=1e-5)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 8])
@pytest.mark.parametrize("edges", [(2, 20), (0.5, 8), (10, 14), (None, 15), (0.5, None)])
def test_butterworth_equals_sosfiltfilt_on_each_stretch(order, edges):
    low, high = edges
    kind = "band" if low and high else "high" if low else "low"
    sos = signal.butter(order, edges if kind == "band" else low or high, kind, fs=125, output="sos")
    raw = noise(2, 2000) + 3
    filtered = raw.copy()
    starts, stops = np.array([0, 900]), np.array([700, 2000])
    filter_stretches(filtered, [butterworth(order, low, high), NO_FILTER], starts, stops)
    for part in map(slice, starts, stops):
        expected = signal.sosfiltfilt(sos, raw[0, part].astype(float), padlen=PAD)
        np.testing.assert_allclose(filtered[0, part], expected, atol=1e-4)
    np.testing.assert_array_equal(filtered[0, 700:900], raw[0, 700:900])
    np.testing.assert_array_equal(filtered[1], raw[1])


@pytest.mark.parametrize("fs_hz", [62.5, 100, 124.945, 249.89, 250, 360, 500])
def test_resampling_keeps_a_wave_and_its_timing(fs_hz):
    source = np.sin(2 * np.pi * 7 * np.arange(20 * fs_hz) / fs_hz).astype(np.float32)
    expected = np.sin(2 * np.pi * 7 * np.arange(2400) / 125)
    np.testing.assert_allclose(
        resample(source, 0, fs_hz / 125, 2400)[20:], expected[20:], atol=3e-3
    )


def test_resampling_removes_what_would_alias():
    source = np.sin(2 * np.pi * 100 * np.arange(5000) / 500).astype(np.float32)
    assert np.abs(resample(source, 0, 4, 1200)[20:]).max() < 0.01


@pytest.mark.parametrize("step", [0.8, 2, 2.88, 4])
def test_resampling_neither_hides_nor_spreads_a_missing_sample(step):
    source = np.where(np.arange(4000) < 2001, 1, 5).astype(np.float32)
    source[2001] = np.nan
    out = resample(source, 0, step, int(3990 / step))
    assert 1 <= np.isnan(out).sum() <= 2
    assert set(out[~np.isnan(out)]) == {1, 5}


@given(st.lists(st.booleans(), max_size=30))
def test_valid_runs_are_the_unbroken_stretches(valid):
    labels = ndimage.label(np.array([*valid, False]))[0]
    expected = [(run.start, run.stop) for (run,) in ndimage.find_objects(labels)]
    assert valid_runs(np.where(valid, 1, np.nan).astype(np.float32)) == expected


compiled_median = numba.njit(median_of)


@given(st.lists(st.floats(-9, 9), min_size=1, max_size=9))
def test_median_equals_numpys(values):
    assert compiled_median(np.array(values), len(values)) == pytest.approx(np.median(values))


def test_the_median_interval_around_a_beat_equals_numpys():
    beats, scratch = np.array([0, 90, 200, 260, 390, 470, 600]), np.empty(4, np.float32)
    for k in range(len(beats)):
        expected = np.median(np.diff(beats[max(k - 2, 0) : k + 3]))
        assert median_interval(beats, k, 2, scratch) == expected


def test_a_wave_is_out_of_range_where_gaps_at_one_edge_recur():
    pressure = np.sin(np.arange(8 * 625) * 2 * np.pi / 125).astype(np.float32)
    beats, invalid = pressure.reshape(8, 5, 125), np.zeros((8, 5, 125), bool)
    # Twice in one window; once in each of two neighbours; and once only.
    invalid[0, 1:3] = beats[0, 0] < -0.98
    invalid[2:4, 2] = invalid[6, 2] = beats[0, 0] > 0.98
    beats[invalid] = np.nan
    levels = window_levels(pressure, 0.01)
    sides = out_of_range(pressure, levels.low, levels.high, levels.mean)
    assert sides.tolist() == [-1, 0, 1, 1, 0, 0, 0, 0]


def test_stored_counts_give_back_the_samples_and_the_missing_ones():
    samples = 80 + 40 * wave()
    samples[700:720] = samples[1250:1875] = np.nan
    samples[1875:] = 7
    levels, counts = window_levels(samples, 0.01), np.zeros((4, 1, 625), np.int16)
    scale, offset = quantize(samples, levels.low, levels.high, 0, counts)
    restored = np.where(
        counts[:, 0] == -32768, np.nan, counts[:, 0] * scale[:, None] + offset[:, None]
    )
    np.testing.assert_allclose(restored.ravel(), samples, atol=1e-3)
    rows = samples.reshape(4, 625)
    np.testing.assert_allclose(levels.mean, rows.mean(axis=1), rtol=1e-6)
    np.testing.assert_array_equal(levels.low, np.fmin.reduce(rows, axis=1))
    np.testing.assert_array_equal(levels.high, np.fmax.reduce(rows, axis=1))


def test_a_flat_stretch_counts_whole_in_both_windows_that_it_touches():
    samples = wave()
    samples[550:700] = 0.3
    np.testing.assert_allclose(window_levels(samples, 0.01).flat_s, [1.2, 1.2, 0, 0], atol=1e-6)


@pytest.mark.parametrize("bounds", [(-2, 0.8), (-0.8, 2)])
def test_a_clipped_wave_has_a_plateau_as_long_as_the_cut(bounds):
    cut_s = 2 * np.arccos(0.8) / (2 * np.pi) * 100 / 125
    np.testing.assert_allclose(
        window_levels(wave().clip(*bounds), 0.01).clipped_s, cut_s, atol=0.02
    )


@pytest.mark.parametrize("steps", [8, 20, 128])
def test_a_coarsely_stored_round_wave_is_not_clipped(steps):
    assert not window_levels(np.round(wave(period=150) * steps), 0.01).clipped_s.any()


def test_window_statistics_equal_numpys():
    at = np.sort(np.random.default_rng(1).choice(625 * 3, 40, replace=False))
    values = noise(40)
    values[5] = np.nan
    summary, pauses = quality.window_stats(at, values, 4), quality.longest_pause_s(at, 4)
    intervals = quality.intervals_s(at)
    for window in range(3):
        inside = at // 625 == window
        own = values[inside & np.isfinite(values)]
        expected = len(own), own.mean(), own.min(), own.max(), np.abs(np.diff(own)).max()
        np.testing.assert_allclose([column[window] for column in summary], expected, atol=1e-6)
        gaps = np.diff([window * 625, *at[inside], window * 625 + 625]) / 125
        assert pauses[window] == pytest.approx(gaps.max())
        np.testing.assert_allclose(intervals[inside], [np.nan, *gaps[1:-1]], rtol=1e-6)
    assert summary.beats[3] == 0 and np.isnan(summary.mean[3]) and pauses[3] == 5


@pytest.mark.parametrize("trend", ["constant", "linear"])
def test_likeness_is_the_size_weighted_correlation_of_pairs(trend):
    samples, rises = wave(1) + 0.4 * noise(625), np.array([100, 200, 300, 400])
    shapes = detrend([samples[rise - 14 : rise + 40 : 3] for rise in rises], type=trend)
    pairs = np.triu_indices(len(rises), 1)
    weights = np.outer(shapes.std(axis=1), shapes.std(axis=1))[pairs]
    expected = np.average(np.corrcoef(shapes)[pairs], weights=weights)
    likeness = quality.pulse_likeness(samples, rises, 1, trend == "linear")
    assert likeness[0] == pytest.approx(expected, abs=1e-4)


def test_ripple_noise_and_rhythm_equal_numpys():
    samples, peaks, troughs = noise(625), np.array([50, 250, 380]), np.array([30, 230, 360])
    rises = np.diff(samples[50:231:2]).clip(0).sum()
    assert quality.ripple(samples, troughs, peaks)[0] == pytest.approx(rises, rel=1e-4)
    between = np.sqrt(np.mean(samples[67:233:4] ** 2))
    assert quality.noise_before(samples**2, peaks)[1] == pytest.approx(between, rel=1e-4)
    assert quality.interval_changes(peaks)[1] == pytest.approx(70 / 165)
    assert np.flatnonzero(quality.premature(np.cumsum([100] * 5 + [60, 140] + [100] * 5))) == [5]


def test_sketch_keys_start_at_local_maxima_and_ignore_gain_and_offset():
    beats, strength = np.arange(200) * 100, noise(200)
    keys, starts = sketch(beats, strength, 0)
    (maxima,) = signal.argrelmax(strength, order=4)
    assert starts.tolist() == beats[maxima[(maxima >= 4) & (maxima < 184)]].tolist()
    rising = np.diff(strength[starts[0] // 100 + 1 :])[:56] > 0
    assert f"{keys[0]:064b}"[8:] == "".join(map(str, rising.astype(int)))
    assert sketch(beats + 7, 3 * strength + 1, 0)[0].tolist() == keys.tolist()


def test_outline_is_numpys():
    ppg = simulate_person(1, 0.5).ppg
    rows = ppg.reshape(-1, 625).astype(float)
    level = rows[:, :612:3]
    quick, slope, slow = (rows[:, lag : 612 + lag : 3] - level for lag in (2, 4, 12))
    sharpness, uprightness = shapes.outline(ppg)
    np.testing.assert_allclose(sharpness**2, (quick**2).sum(1) / (slow**2).sum(1), rtol=1e-4)
    slope_skew = (slope**3).mean(1) / (slope**2).mean(1) ** 1.5
    np.testing.assert_allclose(uprightness, skew(level, axis=1) + slope_skew, atol=1e-3)


def test_best_correlation_finds_a_late_copy_and_is_numpys_otherwise():
    person = simulate_person(1, 0.5, faults=False)
    late = shapes.best_correlation(np.roll(person.abp, 31), person.abp, np.full(6, 30))
    np.testing.assert_allclose(late, 1, atol=1e-6)
    pairs = zip(*(x.reshape(-1, 625)[:, ::11] for x in (person.ecg, person.abp)), strict=True)
    expected = [abs(np.corrcoef(pair)[0, 1]) for pair in pairs]
    found = shapes.best_correlation(person.ecg, person.abp, np.zeros(6, np.int64))
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_ringing_is_numpys():
    abp = np.random.default_rng(0).standard_normal(500).cumsum().astype(np.float32)
    peaks = np.arange(40, 460, 30)
    at = peaks[:, None] + np.arange(24)
    below_chord = (abp[at - 5] + abp[at + 5]) / 2 - abp[at]
    least = np.minimum(below_chord[:, 4:13].max(axis=1), -below_chord[:, 9:].min(axis=1)).clip(0)
    found = shapes.ringing(abp, peaks, peaks - 9)
    np.testing.assert_allclose(found, least / (abp[peaks] - abp[peaks - 9]), rtol=1e-3)


def test_running_median_is_numpys():
    values = np.random.default_rng(0).standard_normal(60).astype(np.float32)
    values[[3, 4, 20]] = values[40:50] = np.nan
    near = [values[max(k - 3, 0) : k + 4] for k in range(60)]
    expected = [np.nanmedian(each) if np.isfinite(each).any() else 9 for each in near]
    np.testing.assert_allclose(running_median(values, 9.0), expected, rtol=1e-6)


@pytest.mark.parametrize(("step", "first"), [(2, 0), (4, 3), (4, 17.5), (8, 0)])
def test_a_whole_ratio_gives_the_very_samples_that_any_ratio_does(step, first):
    signal = np.random.default_rng(0).normal(80, 20, 9000).astype(np.float32)
    signal[[*range(2000, 2100), 5000, 5003]] = np.nan
    count = int((len(signal) - first) // step)
    expected = np.empty(count, np.float32)
    resampling._resample(signal, float(first), float(step), resampling._sinc_table(step), expected)
    np.testing.assert_array_equal(resampling.resample(signal, first, step, count), expected)


_NUMBERS = st.floats(-1e9, 1e9, width=32).filter(lambda value: not 0 < abs(value) < 1e-20)


@given(
    st.lists(st.tuples(_NUMBERS, _NUMBERS), min_size=1, max_size=9),
    st.sampled_from(["{:.3f}", "{:.5g}", " {:+.8E}", "{:.0f}", "{!r}", "{:.18e}", "{:.25f}"]),
)
def test_decimals_are_parsed_as_python_parses_them(rows, form):
    cells = [[form.format(value) for value in row] for row in rows]
    text = "".join(f"{a};a note;{b}\n" for a, b in cells)
    exact = form in ("{:.3f}", "{:.0f}")
    parsed = parse_rows(text, ";", np.array([True, False, True]))
    np.testing.assert_allclose(parsed, np.array(cells, float), rtol=0 if exact else 1e-15)


@pytest.mark.parametrize(
    "line",
    ["1,2,3", "1", ",", "1,-", "1,.", "1,2e", "1,1e999", "1,2 3", '"1",2', "1,inf", "1,na", "1,µ"],
)
def test_what_is_not_plain_is_left_to_the_careful_parser(line):
    both = np.ones(2, bool)
    np.testing.assert_array_equal(
        parse_rows("NaN,\n,.5\n", ",", both), [[np.nan] * 2, [np.nan, 0.5]]
    )
    assert parse_rows(f"7,8\n{line}\n", ",", both) is None


@pytest.mark.parametrize("is_pressure", [False, True])
def test_the_live_share_is_that_of_numpy(is_pressure):
    rng = np.random.default_rng(1)
    wave = np.sin(np.arange(400) / 20)
    kinds = [90 + 20 * wave, wave, rng.normal(90, 20, 400), np.full(400, 80), 90 + wave * np.nan]
    places = np.array([kinds[n] for n in rng.integers(5, size=40)], np.float32)
    low, high = places[:, :250].min(axis=1), places[:, :250].max(axis=1)
    live = np.abs(np.diff(places[:, :250])).mean(axis=1) < 0.15 * (high - low)
    live &= (low > 10) & (high > np.maximum(low + 8, 45)) & (high < 300) | (not is_pressure)
    assert live_share(places.ravel(), 40, 250, is_pressure) == live.mean()


def test_kernels_are_compiled_ahead_for_the_types_that_curation_gives_them():
    person = simulate_person(1, 1)
    analyse({"ecg": person.ecg, "ppg": person.ppg, "abp": person.abp})
    annotated = {}
    for module in KERNEL_MODULES:
        annotated |= annotated_signatures(module)
    called = [each for each in annotated if each.signatures]
    assert len(called) > 30
    assert [each.__name__ for each in called if annotated[each] not in each.signatures] == []


def test_a_module_awaits_compiling_until_its_cache_is_newer_than_its_source(tmp_path, monkeypatch):
    source = tmp_path / "doubling.py"
    source.write_text(
        "from bpbench.signals.jit import kernel\n@kernel\ndef double(x: int) -> int: return 2 * x"
    )
    monkeypatch.syspath_prepend(tmp_path)
    os.utime(source, (0, 0))
    assert awaits_compiling("doubling")
    compile_ahead("doubling")
    assert not awaits_compiling("doubling")
    os.utime(source, (2**32, 2**32))
    assert awaits_compiling("doubling")


def test_a_cached_kernel_is_compiled_again_once_any_signal_code_changes(tmp_path, monkeypatch):
    (tmp_path / "halving.py").write_text("def half(x): return x / 2")
    monkeypatch.syspath_prepend(tmp_path)
    hits = []
    for change in (1.0, 1.0, 2.0):
        monkeypatch.setattr(jit, "_last_change", lambda change=change: change)
        half = jit.kernel(import_module("halving").half)
        assert half(3) == 1.5
        hits.append(half.stats.cache_hits.total())
    assert hits == [0, 1, 0]
