"""The `dgfrac` command."""
