"""Domains: meshes with named parts, their shapes, and points in them."""
