"""What the best values are worth: errors, intervals, warnings and the verdict."""
