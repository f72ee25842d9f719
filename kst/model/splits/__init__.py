"""The structure that a scheme can use: roots, momenta and a linear part."""
