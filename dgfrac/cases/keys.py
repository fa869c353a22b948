"""The tables and keys of a case file."""

VERSION = 1
"""The newest format that can be read."""

SHAPES = ("interval", "rectangle", "box", "mesh")
COEFFICIENTS = ("diffusion", "velocity", "reaction", "source", "initial")
DERIVATIVE = ("order", "tempering", "distributed", "lower", "upper")
CONDITIONS = ("dirichlet", "neumann", "robin", "inflow")
STEP_CONTROLS = ("tolerance", "steps", "levels")

TABLES: dict[str, tuple[str, ...]] = {
    "domain": (*SHAPES, "cells", "cell", "regions", "boundaries"),
    "parameters": (),
    "equation": (*DERIVATIVE, "terms", *COEFFICIENTS),
    "boundary": CONDITIONS,
    "space": ("method", "degree", "penalty", "dirichlet"),
    "time": ("end", *STEP_CONTROLS, "grading", "breaks", "scheme", "stages", "history"),
    "petsc_options": (),
    "output": ("times", "every", "probes", "fields", "plots"),
    "fit": (
        "columns",
        "position",
        "residuals",
        "quantity",
        "compare_classical",
        "decimal",
        "sheet",
    ),
}
"""The fixed keys of each table. Users name the parameters, boundaries and PETSc options."""

SYNONYMS = {
    "alpha": ("order",),
    "dispersion": ("diffusion",),
    "advection": ("velocity",),
    "decay": ("reaction",),
    "nodes": ("cells",),
    "elements": ("cells",),
    "dt": ("steps",),
    "tol": ("tolerance",),
    "save_at": ("times",),
    "points": ("probes",),
    "flux": ("neumann",),
    "value": ("dirichlet", "start"),
    "lower": ("min",),
    "upper": ("max",),
    "time": ("t",),
    "order": ("degree",),
    "method": ("scheme",),
    "solver": ("petsc_options",),
}
"""Words that people try, and the keys that they may mean."""
