"""What a program is made of: graphs of operations on numbers and arrays, loops, and effects."""
