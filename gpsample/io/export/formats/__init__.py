"""A `Description` as a file: one module for each format, with its template beside it."""
