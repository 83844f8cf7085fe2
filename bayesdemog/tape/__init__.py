"""A PyTensor graph as a list of instructions, which runs with its gradient and needs no compiling."""
