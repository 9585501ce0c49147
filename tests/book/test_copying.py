"""Every by-hand estimator stands alone, and some test compares it with the library."""

import ast
import builtins
import symtable
from pathlib import Path

import pytest
from chapters import CHAPTERS, by_hand, lift

ESTIMATORS = [(chapter, name) for chapter in CHAPTERS for name in by_hand(chapter)]


def outside_names(table):
    """Yield the global names that a cell's functions use."""
    for child in table.get_children():
        yield from (name.get_name() for name in child.get_symbols() if name.is_global())
        yield from outside_names(child)


@pytest.mark.parametrize(("chapter", "name"), ESTIMATORS)
def test_an_estimator_depends_on_its_inputs_alone(chapter, name):
    namespace = lift(chapter, name).__globals__
    for used in outside_names(symtable.symtable(by_hand(chapter)[name], name, "exec")):
        value = namespace[used] if used in namespace else getattr(builtins, used)
        assert callable(value) or isinstance(value, type(pytest)), f"{used} is data"


def lifts(test):
    """Yield the names that a test lifts from a chapter, itself or by its parameters."""
    calls = [node for node in ast.walk(test) if isinstance(node, ast.Call)]
    for call in (one for one in calls if ast.unparse(one.func) == "lift"):
        named = isinstance(call.args[1], ast.Constant)
        for source in [call.args[1]] if named else test.decorator_list:
            yield from (
                c.value for c in ast.walk(source) if isinstance(c, ast.Constant)
            )


def test_every_estimator_is_lifted_by_a_test_that_calls_the_library():
    compared = set()
    for path in Path(__file__).parent.glob("test_by_hand*"):
        for test in ast.parse(path.read_text("utf-8")).body:
            text = ast.unparse(test)
            if isinstance(test, ast.FunctionDef) and "mislib." in text:
                compared |= set(lifts(test))
    assert not {name for _, name in ESTIMATORS} - compared
