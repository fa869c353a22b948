"""A tolerance in space: estimating the error, and choosing and making finer meshes."""
