"""What each kind of input, kernel and model computes, in the operations of `graph`."""
