"""Runs a trained model on a recording that has no arterial pressure."""
