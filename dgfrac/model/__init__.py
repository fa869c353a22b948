"""What is solved: the problem, its derivative and its boundary conditions. Knows no mesh."""
