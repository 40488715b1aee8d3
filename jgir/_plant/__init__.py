"""Plants, linear or not: their noise, sampling, disturbances and faults."""
