"""Data that is no plain formula, or is finer than the mesh, brought onto the mesh."""
