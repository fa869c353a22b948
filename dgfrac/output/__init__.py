"""Fields for ParaView, tables of probes, totals and fluxes, and plots."""

from dgfrac.output.fields import FieldWriter
from dgfrac.output.plots import plot
from dgfrac.output.recorder import Recorder

__all__ = ["FieldWriter", "Recorder", "plot"]
