"""What --family takes, and its notes and refusals."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import mme
from tests.families import dense
from tests.helpers import column, notes

RECORDS = dense.litters()[0]
SICK = pl.col("sick") == 1
WORDS = ["easy", "pulled", "hard", "caesarean"]


def blup(records, response="sick", **options):
    return mme.blup(f"{response} ~ x + (1|g)", records, {"g": 0.4}, **({"family": "probit"} | options))


@pytest.mark.parametrize(
    ("coding", "categories", "event", "is_noted"),
    [
        (pl.col("sick") + 1, None, "2", True),
        (pl.col("sick") * 1.0, None, "1", False),
        (SICK, None, "TRUE", False),
        (pl.when(SICK).then(pl.lit("yes")).otherwise(pl.lit("no")), None, "yes", True),
        (pl.when(SICK).then(pl.lit("dead")).otherwise(pl.lit("live")), "live, dead", "dead", True),
        (2 - pl.col("sick"), [2, 1], "1", True),
    ],
)
def test_any_coding_of_two_classes_gives_the_same_and_names_the_event(coding, categories, event, is_noted, tmp_path):
    records = RECORDS.with_columns(sick=coding)
    records.write_csv(tmp_path / "records.csv")
    for source in (records, tmp_path / "records.csv"):
        fit = blup(source, categories=categories, out=tmp_path / "out")
        assert_allclose(column(fit.ranef()), column(blup(RECORDS).ranef()))
        assert f"the event is {event}," in fit.summary()
        assert (f"The event of sick is '{event}'" in notes(fit)) == is_noted
        assert_allclose(mme.load(tmp_path / "out").resid(), blup(RECORDS).resid())


def test_words_are_ordered_by_the_option_or_by_their_column():
    records = RECORDS.with_columns(ease=np.array(WORDS)[RECORDS["ease"]])
    expected = column(blup(RECORDS, "ease").fixef())
    for fit in (blup(records, "ease", categories=WORDS), blup(records.cast({"ease": pl.Enum(WORDS)}), "ease")):
        assert_allclose(column(fit.fixef()), expected)
        assert fit.fixef().filter(term="threshold")["level"].to_list() == WORDS[:-1]
        assert "alphabet" not in notes(fit)
    assert "caesarean, easy, hard, pulled" in notes(blup(records.cast({"ease": pl.Categorical}), "ease"))
    with pytest.raises(mme.InputError, match=r"order is not known.*--categories"):
        blup(records, "ease")
    with pytest.raises(mme.InputError, match="'caesarean', which --categories lacks"):
        blup(records, "ease", categories=WORDS[:3])


def test_a_condition_is_a_binary_response():
    by_column = blup(RECORDS.with_columns(sick=pl.col("ease") > 1))
    assert_allclose(column(blup(RECORDS, "I(ease > 1)").ranef()), column(by_column.ranef()))


def test_proportions_are_not_taken_as_ordered_classes_in_silence():
    assert "looks like proportions" in notes(blup(RECORDS, "events/n", weights="n"))
    assert "proportions" not in notes(blup(RECORDS, "sick/2"))


def test_records_without_trials_are_dropped():
    is_first = pl.int_range(pl.len()) < 3
    records = RECORDS.with_columns(n=pl.when(~is_first).then("n").otherwise(pl.when(pl.col("events") == 0).then(0)))
    fit = blup(records, "events", family="logit", trials="n")
    assert fit.info["records_dropped"] == 3
    assert_allclose(column(fit.ranef()), column(blup(RECORDS[3:], "events", family="logit", trials="n").ranef()))


def with_third_row(name, value):
    return RECORDS.with_columns(pl.when(pl.int_range(pl.len()) == 2).then(value).otherwise(name).alias(name))


@pytest.mark.parametrize(
    ("formula", "records", "options", "message"),
    [
        ("count ~ x", with_third_row("count", -2), {"family": "poisson"}, "row 3: count is -2, which is negative"),
        ("count ~ x", with_third_row("count", 0.5), {"family": "poisson"}, "row 3: count is 0.5, .* not a whole"),
        ("count ~ x", RECORDS.with_columns(count=0), {"family": "poisson"}, "0 in every record"),
        ("sick ~ x", RECORDS.with_columns(sick=1), {"family": "probit"}, "single category"),
        ("ease ~ x", RECORDS, {"family": "logit"}, "logit takes two classes"),
        ("weight ~ x", RECORDS, {"family": "probit"}, "too many for ordered classes"),
        ("events ~ x", with_third_row("events", 9), {"family": "logit", "trials": "n"}, "row 3: there are 9 events in"),
        ("events ~ x", with_third_row("n", -1), {"family": "logit", "trials": "n"}, "row 3: n is -1"),
        ("cbind(events, n - events) ~ x", RECORDS, {"family": "logit"}, "write 'events ~' and give --trials"),
        ("ordered(ease) ~ x", RECORDS, {"family": "probit"}, "write its column alone"),
        ("events/n ~ x", RECORDS, {"family": "logit", "weights": "n"}, "holds proportions"),
        ("events/n ~ x", RECORDS, {"family": "probit", "trials": "n"}, "holds proportions"),
        ("events ~ x", RECORDS, {"trials": "n"}, "Add --family logit"),
        ("count ~ x", RECORDS, {"family": "poisson", "trials": "n"}, r"offset\(log\(n\)\)"),
        ("sick ~ x", RECORDS, {"family": "binomial"}, "no family 'binomial'"),
        ("sick ~ x", RECORDS, {"family": "sik=probit"}, "'sik', which is not a trait.*sick"),
        ("sick + ease ~ x", RECORDS, {"family": "probit"}, "only one trait"),
        ("weight + sick ~ x + (1|g)", RECORDS, {"family": "sick=probit"}, "one probit trait at a time"),
        ("sick ~ (1|g)", RECORDS, {"family": "probit", "method": "anova"}, "anova does not apply to a probit trait"),
        ("sick ~ (1|g)", RECORDS, {"family": "probit", "var": "residual=0.2"}, "under probit it is 1"),
        ("sick ~ (1|g)", RECORDS, {"family": "probit", "restrict": "residual = 2"}, "cannot be restricted"),
        ("sick ~ (1|g)", RECORDS, {"family": "probit", "residual_by": "a"}, "--residual-by"),
        ("sick ~ (1|g)", RECORDS, {"family": "probit", "df": "kenward-roger"}, "z and χ² tests"),
        ("sick ~ (1|g)", RECORDS, {"family": "probit", "profile": True}, "for linear traits"),
        ("sick ~ C(g) + (1|g)", RECORDS, {"family": "probit"}, "no information on the variance of g"),
        ("sick ~ (1|row)", RECORDS.with_row_index("row", 1), {"family": "probit"}, "one record of sick for each level"),
        ("sick ~ C(copy)", RECORDS.with_columns(copy="sick"), {"family": "probit"}, "separate every record"),
    ],
)
def test_refusals(formula, records, options, message):
    with pytest.raises(mme.MMEError, match=message):
        mme.fit(formula, records, **options)


def test_what_only_a_linear_model_has_is_refused():
    model = mme.Model("sick ~ x + (1|g)", RECORDS, family="logit")
    for call in (model.compare, lambda: model.minque_system([1, 1]), lambda: model.ginverse([1, 1])):
        with pytest.raises(mme.ModelError, match="does not apply to a logit trait"):
            call()


def test_overdispersion_is_noted_until_a_term_takes_it_up():
    rng = np.random.default_rng(5)
    records = RECORDS.with_row_index("record", 1).with_columns(
        wide=rng.poisson(5 * rng.lognormal(0, 0.7, len(RECORDS)))
    )
    assert "Overdispersion" in notes(mme.fit("wide ~ x + (1|g)", records, family="poisson"))
    assert "Overdispersion" not in notes(mme.fit("wide ~ x + (1|g) + (1|record)", records, family="poisson"))
    assert "Overdispersion" not in notes(mme.fit("count ~ x + offset(log(n)) + (1|g)", records, family="poisson"))


def test_laplace_warns_of_an_animal_model_with_one_binary_record_each(herd):
    records = herd.records.with_columns(sick=pl.col("y1") > pl.col("y1").median())
    options = {"pedigree": herd.pedigree, "family": "probit"}
    assert "sire model" in notes(mme.fit("sick ~ (1|ped(id))", records.filter(lact=1), **options))
    assert "sire model" not in notes(mme.fit("sick ~ (1|ped(id))", records, **options))
    assert "sire model" not in notes(mme.blup("sick ~ (1|ped(id))", records.filter(lact=1), {"ped(id)": 1}, **options))


def test_a_random_term_that_separates_the_records_is_noted():
    by_level = RECORDS.with_columns(sick=pl.col("sick").first().over("g"))
    assert "no finite estimate" in notes(mme.fit("sick ~ (1|g)", by_level, family="probit"))
    assert "no finite estimate" not in notes(mme.fit("sick ~ (1|g)", RECORDS, family="probit"))


def test_a_linear_fit_of_few_whole_values_gets_a_hint():
    assert "--family probit, or --family poisson" in notes(mme.fit("ease ~ x + (1|g)", RECORDS))
    assert "--family sick=probit." in notes(mme.blup("weight + sick ~ x", RECORDS, [9, 0, 1]))
    assert not notes(mme.fit("weight ~ x + (1|g)", RECORDS))
    assert not notes(mme.fit("ease ~ x + (1|g)", RECORDS, family="probit"))
