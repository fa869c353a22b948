"""Newton's method: its updates, their damping, and the test of convergence."""
