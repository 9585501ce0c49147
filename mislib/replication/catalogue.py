"""Every study, and how a name selects some of them."""

from importlib import import_module
from pkgutil import iter_modules

from mislib.core import DataError, listed
from mislib.replication import studies
from mislib.replication.study import Study

# Any file in `studies` may list some, as its own STUDIES.
STUDIES: dict[str, Study] = {
    study.name: study
    for file in iter_modules(studies.__path__, f"{studies.__name__}.")
    for study in getattr(import_module(file.name), "STUDIES", [])
}


def select(target: str | None) -> list[Study]:
    """Find all studies, a paper's (``tz22``), a table's (``tz22:1``), or just one."""
    found = [
        study
        for study in STUDIES.values()
        if target in (None, study.name, study.paper)
        or target in [f"{study.paper}:{table}" for table in study.tables]
    ]
    if not found:
        raise DataError(
            f"{target!r} is not a paper, a table (as in 'tz22:1') or a study. The "
            f"studies are {listed(STUDIES, len(STUDIES))}."
        )
    return found
