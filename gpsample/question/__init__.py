"""What the user asks: the inputs, the goal, the constraints and the initial design."""
