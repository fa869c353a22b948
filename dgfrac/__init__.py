"""Time-fractional diffusion, advection and reaction on FEniCSx.

`__init__.pyi` lists the public names. They load on first use, so that the command line can
answer `--help` without DOLFINx.
"""

import lazy_loader

from dgfrac._startup import prepare_dolfinx

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

prepare_dolfinx(unless_command=True)
