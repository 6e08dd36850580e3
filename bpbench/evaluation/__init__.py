"""Splits, training runs, calibration and scoring."""
