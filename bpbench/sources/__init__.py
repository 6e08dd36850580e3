"""Databases and file formats in, recordings out."""
