"""Finds the subjects and files of a server, for each way in which a database is laid out."""
