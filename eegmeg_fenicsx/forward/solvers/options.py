"""Hand options to one PETSc solver, and leave the user's own as they are."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from eegmeg_fenicsx.core.backend import PETSc

type Options = Mapping[str, Any]

_prefixes = (f"eegmeg{number}_" for number in itertools.count())


@contextmanager
def options_for(solver: PETSc.KSP | PETSc.PC, options: Options) -> Iterator[None]:
    """Keep options in PETSc's database, under a prefix of their own, while a solver is set up."""
    prefix = next(_prefixes)
    solver.setOptionsPrefix(prefix)
    database = PETSc.Options(prefix)
    for name, value in options.items():
        database[name] = value
    try:
        yield
    except PETSc.Error as error:
        detail = str(error).strip().splitlines()[-1]
        raise ValueError(f"PETSc could not set up a solver with {dict(options)}: {detail}") from None
    finally:
        for name in options:
            del database[name]
