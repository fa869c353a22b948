"""Time levels, schemes, the history sum and step control, on NumPy arrays. Knows no DOLFINx."""
