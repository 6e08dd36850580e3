"""Trains a model on a split and tests it; reproduces a paper."""
