"""`steps`, `solve` and `Solution`: joins a discretisation in space to one in time."""
