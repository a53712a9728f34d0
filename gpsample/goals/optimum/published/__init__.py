"""Published methods with their published settings, to compare a new one with."""
