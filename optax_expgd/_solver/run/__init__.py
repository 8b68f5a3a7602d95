"""Running a method: the loop, its lanes and progress, and one driver for each method."""
