"""What can be learnt from a graph, and the graphs that can be made of it."""
