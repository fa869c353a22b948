"""The search for the values with the least misfit."""
