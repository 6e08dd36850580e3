"""Downloads the useful part of a database into a workspace."""
