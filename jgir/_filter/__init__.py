"""Running a filter alone, and the limits on alpha."""
