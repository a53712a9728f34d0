"""What strategies share: the state of a step, believed points, and building a batch."""
