"""Tables in and out, plots, exported models, and HTML pages."""
