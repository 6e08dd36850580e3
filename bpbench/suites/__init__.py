"""Suites: whole experiments as data. The built-in ones are the YAML files here."""
