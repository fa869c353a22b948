"""Mesh files from Gmsh and in XDMF."""
