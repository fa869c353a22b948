"""`fit`: the values of a model's parameters that best explain measurements."""

import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from mpi4py import MPI

from dgfrac.errors import FitWarning, warn
from dgfrac.fitting.arguments import Free, checked_arguments
from dgfrac.fitting.misfit import Residuals
from dgfrac.fitting.procedure import Procedure
from dgfrac.fitting.progress import Progress
from dgfrac.fitting.result import Fit
from dgfrac.fitting.simulation.observer import Quantity
from dgfrac.time.levels import Times
from dgfrac.time.stepper import Scheme

type Each[T] = T | Mapping[str, T]
"""One for all experiments, or one for each by its name."""

_QUIET_SECONDS = 5.0


def fit(
    model: Each[Callable[..., Any]],
    domain: Any,
    data: Any,
    free: Free,
    *,
    times: Each[Times] | None = None,
    space: Any = None,
    scheme: Each[Scheme] | None = None,
    residuals: Residuals = "plain",
    quantity: Each[Quantity] = "resident",
    region: Any = None,
    boundary: Any = None,
    field: Each[str | int] | None = None,
    formula: Each[Callable[..., Any]] | None = None,
    starts: int = 1,
    profile: bool = False,
    compare_classical: bool = False,
    check_accuracy: bool = True,
    petsc_options: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Fit:
    """Find the parameters p that minimise Σᵢ ((measuredᵢ − modelledᵢ(p)) / σᵢ)². Collective.

    For several experiments, `data` maps their names to measurements. Then `model`, `domain`,
    `times`, `space`, `scheme` and the five arguments from `quantity` to `formula` may each be such
    a mapping too. Every model is called with those free parameters that it names.

    Args:
        model: A function that takes the free parameters by name, and returns a `Problem`, a
            `Coupled` or a `Variational`.
        domain: A domain, or a DOLFINx mesh with ghost cells.
        data: `Measurements`, or a frame with the columns t, value and any of x, y, z and sigma.
        free: For each parameter's name a start, or (start, min, max) with None for no bound. A
            mapping from experiments to these gives each of them a value of its own.
        times: The levels, as for `solve`. By default they adapt, up to the last measurement.
        space: As for `solve`. `Refined` refines for the start values, and again for the best ones.
        scheme: As for `solve`.
        residuals: "plain", or "log" to fit logarithms, which gives tails their weight.
        quantity: What was measured. At a position it is "resident" for u, or "flux" for the
            flux-averaged u − (κ∇u·v)/(v·v) of an effluent. With none it is "total", "stored" or
            "outflux", as `Level.total`, `Level.stored` and `Level.flux` give them.
        region: That of a total or a stored amount. By default it is the whole domain.
        boundary: That of an outflux. By default it is the whole boundary.
        field: The one that was measured, in a model that has several.
        formula: A NumPy function that turns the quantity's values into what was measured. After
            them it may take free parameters, `t`, and `value0`, the quantity at t = 0.
        starts: The number of searches. All but the first start from points within the bounds.
        profile: Whether `Fit.intervals` come from the profile likelihood, at many more solves.
        compare_classical: Whether to fit the model without fractional orders as well, which
            `Fit.verdict` needs.
        check_accuracy: Whether to solve with one degree more, and with halved steps, and to warn
            if either would change the result.
        petsc_options: As for `solve`.
        progress: Whether a long fit writes its best values to the standard error now and then.

    Raises:
        InputError: Something given cannot be used.
        SolveError: The solve fails with the start values. Later failures do not end the fit.
        KeyboardInterrupt: Its attribute `fit` holds the best values so far, or None.

    Example:
        >>> import dgfrac
        >>> def model(rate):
        ...     decay = {"reaction": lambda u: rate * u, "initial": 1, "boundary": {}}
        ...     return dgfrac.Problem(dgfrac.Caputo(1), **decay)
        >>> data = dgfrac.Measurements(t=[1, 2, 3], value=[0.607, 0.368, 0.223])
        >>> rod = dgfrac.interval(0, 1, 2)
        >>> result = dgfrac.fit(model, rod, data, {"rate": 1}, quantity="total")
        >>> round(result.values["rate"], 2)
        0.5
    """
    experiments, misfit, parameters = checked_arguments(
        data,
        free,
        residuals,
        Progress(_say, _QUIET_SECONDS) if progress else Progress(),
        model=model,
        domain=domain,
        times=times,
        space=space,
        scheme=scheme,
        petsc_options=petsc_options,
        quantity=quantity,
        region=region,
        boundary=boundary,
        field=field,
        formula=formula,
    )
    procedure = Procedure(
        experiments, misfit, parameters, starts=starts, check_accuracy=check_accuracy
    )
    try:
        result = procedure.main()
        if profile:
            result = procedure.add_profiles()
        if compare_classical:
            result = procedure.add_comparison()
    except KeyboardInterrupt as interrupt:
        interrupt.fit = best = procedure.best_so_far()  # type: ignore[attr-defined]
        if best is not None:
            interrupt.add_note(f"The best values so far are {best.values}.")
        raise
    classical = result.classical.warnings if result.classical else ()
    for words in (*result.warnings, *(f"In the classical fit: {words}" for words in classical)):
        warn(words, FitWarning)
    return result


def _say(line: str) -> None:
    if MPI.COMM_WORLD.rank == 0 and sys.stderr is not None:
        with suppress(OSError):  # A log that is full or closed must not end the fit.
            print(line, file=sys.stderr, flush=True)
