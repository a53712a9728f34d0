"""Other libraries, set up as a skilled user would."""
