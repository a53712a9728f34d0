"""How many runs each kind of question takes."""
