"""`python -m gpsample` is the command line."""

from gpsample.cli import main

main()
