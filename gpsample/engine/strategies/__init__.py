"""The strategies that maximise one criterion, and those that only fill the space."""
