"""Measurements of gpsample. README.md in this folder is their index."""
