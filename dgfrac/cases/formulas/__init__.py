"""The formulas of case files, from text to UFL."""
