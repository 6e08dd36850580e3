"""Checks a workspace, and removes what it no longer needs."""
