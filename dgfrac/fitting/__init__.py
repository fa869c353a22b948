"""Measured data, and fitting a model to them."""
