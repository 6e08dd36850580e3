"""Finds stored runs, and scores and ranks them on boards."""
