"""`python -m gpsample` is the command line."""

from gpsample.cli import main

if __name__ == "__main__":
    main()
