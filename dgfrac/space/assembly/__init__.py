"""From UFL forms to vectors and matrices."""
