"""The forms in UFL, their assembly, and checks of their data. Knows no time scheme."""
