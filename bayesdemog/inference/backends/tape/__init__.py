"""The tape: reverse-mode automatic differentiation of a PyTensor graph, with nothing to compile.

PyTensor takes 10 to 20 seconds to compile a model. The tape instead writes the graph out as a
Wengert list, a straight line of operations on single numbers, each of which has a *location* in
one flat memory. One interpreter, compiled once for all models, runs the list forward for the values
and then backward for the gradient (Griewank and Walther 2008, *Evaluating Derivatives*). For an
operation y = f(x₁, …, xₙ), the backward sweep adds ȳ · ∂f/∂xᵢ to each adjoint x̄ᵢ.

- ``record`` walks the graph, and declines one that the tape might get wrong.
- ``algebra`` turns operations on arrays into instructions.
- ``tape`` holds the instructions, and the memory in which they run.
- ``machine`` is the interpreter.

A compiled kernel, such as a likelihood, joins the list as a single instruction with its own
derivative. Any ``bayesdemog._kernels.op.KernelOp`` does so with no further code.
"""
