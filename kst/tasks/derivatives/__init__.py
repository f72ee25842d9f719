"""`wrt`: the derivatives of a mean. `find.py` says which method takes which."""
