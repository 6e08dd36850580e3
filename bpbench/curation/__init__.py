"""Recipes, checks and the drop report: recordings in, a dataset out."""
