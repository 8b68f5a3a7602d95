"""The *long probe*, which judges the directions that are flat to rounding.

No derivative can tell a line of minima from a slope that has died away. So the probe goes a long
way along such a direction, and sees how the value begins to change.

    walk.py     which lines it follows, and what it concludes
    onset.py    how it finds and classifies the first change along one line
    floor.py    how it keeps to the floor of a curved valley
"""
