"""Limit states under the scatter of the inputs, and the best nominal design."""
