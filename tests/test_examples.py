"""The stages and the synthetic cohorts document every argument, and their examples run."""

import doctest
import inspect

import pytest

from pairgee_spark import simulation, transforms

FUNCTIONS = [
    *(getattr(transforms, name) for name in transforms.__all__),
    simulation.synthetic_cohort,
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_the_example_runs(spark, function):
    text, name = inspect.getdoc(function), function.__name__
    assert all(f"{part}:" in text for part in [*inspect.signature(function).parameters, "Returns"])
    scope = {"spark": spark, name: function}
    example = doctest.DocTestParser().get_doctest(text, scope, name, None, None)
    assert example.examples
    assert not doctest.DocTestRunner().run(example).failed
