"""How one point is scored: small differentiable functions of the model. Larger is better."""
