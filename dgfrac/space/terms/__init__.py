"""The terms of the weak form in UFL, a module for each, and the facets and regions they use."""
