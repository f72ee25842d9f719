"""A small compiler: trace, graph, derivatives, machine code. It knows nothing of SDEs."""
