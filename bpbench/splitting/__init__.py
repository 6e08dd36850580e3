"""Divides a dataset's windows into training, validation and test."""
