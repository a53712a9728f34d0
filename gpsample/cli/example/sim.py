"""A stand-in for your simulator. Its last line of output is the result."""

import json
import sys

width = float(sys.argv[1])
height = 0.01 * int(sys.argv[2])
density, weakness = {"steel": (7850, 1.0), "aluminium": (2700, 1.8)}[sys.argv[3]]
stress = weakness * 6e-6 * 2000 / (width * height**2)
print(json.dumps({"mass": density * width * height, "stress": stress}))
