"""A folder for each goal, with its strategies, answer, metrics and plots."""
