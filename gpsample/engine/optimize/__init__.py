"""Multistart gradient ascent over the points that may be proposed."""
