"""A study's records in memory, and its file."""
