"""Model inputs cut from a dataset."""
