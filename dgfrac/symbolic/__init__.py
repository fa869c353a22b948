"""Reading and rewriting UFL: what depends on time, what is linear in u, what is a number."""
