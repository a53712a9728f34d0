"""Test problems, and comparisons of strategies on them."""
