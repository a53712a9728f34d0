"""What the scatter of the inputs does to the outputs."""
