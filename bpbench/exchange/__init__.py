"""Data out to other tools, and their predictions in."""
