"""The record of an analysis, from which summaries and the checks in pooling are made."""

import dataclasses

import pytest

import switchrr as srr
from switchrr.data.record import AnalysisRecord, Clusters, Subset
from tests.helpers import quietly

ANALYSES = {
    "trial": srr.trial,
    "strata": srr.stratified,
    "pooled": lambda *given, **options: srr.stratified(*given, **options).pooled(),
    "marginal": lambda *given, **options: srr.stratified(*given, **options).marginalize(),
    "robust": lambda *given, **options: srr.glm(*given, **options).fit(method="robust"),
    "doubly robust": lambda *given, **options: srr.doubly_robust(*given, **options).fit(),
}


@pytest.fixture
def analyse(request, trial):
    data = trial.assign(stay=1 + trial.index % 3, ward=trial.index % 40)
    call = ANALYSES[request.param]
    return lambda **options: call("pancreatitis ~ sex", data, treatment="indomethacin", **options)


@pytest.mark.parametrize("analyse", ANALYSES, indirect=True)
def test_every_summary_and_table_names_the_weights_and_the_clusters(analyse):
    result = analyse(weights="stay", cluster="ward")
    for shown in (result.summary(), result.table()):
        assert (shown.facts["Sampling weights"], shown.facts["Clusters"]) == ("stay", "40, by ward")


@pytest.mark.parametrize("analyse", ANALYSES, indirect=True)
@pytest.mark.parametrize(
    ("options", "name"),
    [({"weights": "stay"}, "Sampling weights"), ({"cluster": "ward"}, "Clusters")],
)
def test_imputations_of_different_designs_are_not_pooled(analyse, options, name):
    with quietly(), pytest.raises(srr.InputError, match=f"differ in '{name}'"):
        srr.pool_imputations([analyse(), analyse(**options)])


def test_every_field_of_the_design_has_a_line_and_must_agree_between_imputations():
    elsewhere = {"outcomes", "arms", "is_list", "event_level"}  # in the lines about the outcomes
    elsewhere |= {"measure", "margin", "alpha", "multiplicity"}  # beside the tests that they set
    may_differ = {"subset", "n_strata", "missing_indicators", "baseline_risk"}
    may_differ |= {"n_imputations", "compared"}
    values = {"subset": Subset(1, 2), "clusters": Clusters(3), "n_strata": 4}
    for field in dataclasses.fields(AnalysisRecord):
        if field.name not in elsewhere:
            record = AnalysisRecord(**{field.name: values.get(field.name, "x")})
            assert len(record.facts()) == 1, field.name
            assert (record.design() == AnalysisRecord().design()) == (field.name in may_differ)
