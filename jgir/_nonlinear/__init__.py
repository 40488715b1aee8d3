"""Plants given by two functions, which the step linearises at its estimate."""
