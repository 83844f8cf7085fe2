"""A PyTensor graph as a list of instructions, which runs with its gradient uncompiled."""
