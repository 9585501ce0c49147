"""The numbers that the site shows, for whatever else must agree with it."""

from sphinx.environment import BuildEnvironment


def number(env: BuildEnvironment, page: str, kind: str, anchor: str) -> str:
    """Return the number of a figure, equation, exercise or statement, such as 4.2."""
    return ".".join(map(str, env.toc_fignumbers[page][kind][anchor]))


def statement(env: BuildEnvironment, label: str) -> str:
    """Return a statement's name, such as Theorem 4.2."""
    entry = env.proof_list[label]
    place = number(env, entry["docname"], entry["countertype"], label)
    return f"{entry['realtype'].title()} {place}"
