"""The jobs of the benchmark, and one module for each library that runs them."""
