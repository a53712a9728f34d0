"""What the HTML page of a study holds."""
