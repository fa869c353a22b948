"""Stepping a linear problem with a steady operator in a small rational Krylov basis."""
