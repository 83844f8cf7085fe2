"""The ways to evaluate a PyMC model's graph: on the tape, or as PyTensor compiles it."""
