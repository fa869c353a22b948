"""The runs that `check_space` and `Refined` add to the one that was asked for."""
