"""The inputs in their own units, their conditions and scatter, and the constraints on them."""
