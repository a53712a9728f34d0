"""Reading a simulator's results, and modelling its curves and the numbers derived from them."""
