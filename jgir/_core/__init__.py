"""What every other part stands on: errors, checks, arrays, linear algebra and devices."""
