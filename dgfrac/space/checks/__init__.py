"""Warnings about a problem's set-up, and guards on the values of its coefficients."""
