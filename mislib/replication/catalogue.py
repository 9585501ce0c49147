"""Every study, and how a name selects some of them."""

from mislib.core.errors import DataError, listed
from mislib.replication.studies import (
    all_methods,
    dg17,
    dg17_extensions,
    dg17_robust,
    hs20,
    hs20_intervals,
    ks22,
    ks22_types,
    survey_designs,
    tz22,
)
from mislib.replication.study import Study

STUDIES = {
    study.name: study
    for paper in (
        dg17,
        dg17_extensions,
        dg17_robust,
        hs20,
        hs20_intervals,
        ks22,
        ks22_types,
        all_methods,
        survey_designs,
        tz22,
    )
    for study in paper.STUDIES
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
