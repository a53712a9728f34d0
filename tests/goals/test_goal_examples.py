"""Every built-in goal has an example in its docstring, which runs."""

import doctest

import pytest

import gpsample as gs
from gpsample import registry

GOALS = registry.goal_classes()


@pytest.mark.parametrize("name", GOALS)
def test_the_example_of_a_goal_runs(name):
    example = doctest.DocTestParser().get_doctest(GOALS[name].__doc__, {"gs": gs}, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed
