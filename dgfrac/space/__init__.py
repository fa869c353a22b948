"""Domains, the UFL forms and their assembly, and point values. Knows no time scheme."""
