"""Errors, standards and intervals. No I/O."""
