"""What strategies share: the state of a step, candidates, believed points and gradient ascent."""
