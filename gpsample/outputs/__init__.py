"""Models of curves: by a reduced basis, of what is derived from them, and of residuals."""
