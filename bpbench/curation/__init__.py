"""Recipes, checks and the drop ledger: recordings in, a dataset out."""
