"""Stands in for a commercial solver: `python solver.py JOB.inp JOB.out`.

It integrates an undamped oscillator under a rectangular pulse, and reports its free amplitude.
"""

import math
import sys

STEPS = 2000

with open(sys.argv[1]) as deck:
    card = {name: float(value) for name, value in map(str.split, deck)}
if card["MASS"] <= 0 or card["STIFFNESS"] <= 0:
    sys.exit("*** ERROR: the mass and the stiffness must be positive")

step, position, velocity = card["DURATION"] / STEPS, 0.0, 0.0
for _ in range(STEPS):
    position += velocity * step / 2
    velocity += (card["FORCE"] - card["STIFFNESS"] * position) / card["MASS"] * step
    position += velocity * step / 2
amplitude = math.hypot(position, velocity * math.sqrt(card["MASS"] / card["STIFFNESS"]))

with open(sys.argv[2], "w") as report:
    report.write(f"ANALYSIS COMPLETE\nPEAK DISPLACEMENT = {amplitude:.12E}\n")
