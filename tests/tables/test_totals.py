"""Whatever is missing from a table with totals, nobody is counted twice."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import bayesdemog as bd
from bayesdemog.tables.labels import parse_age
from tests.support import crossed
from tests.tables.support import with_total

DYING = bd.States(exits="dead")
AGES = ["0", "1-4", "5-9", "10+"]


@st.composite
def damaged_tables(draw):
    """People by sex, region and age, with totals and wider ages, and then with holes."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    people = crossed(sex=["F", "M"], region=["North", "South", "East"], age=AGES)
    people["count"] = rng.integers(1, draw(st.sampled_from([8, 5000])), len(people)).astype(float)
    table = with_total(people, "age", draw(st.sampled_from(["Total", "All ages", "T", "0+"])))
    for label, parts in (("0-4", AGES[:2]), ("5+", AGES[2:])):
        wide = with_total(people[people["age"].isin(parts)], "age", label)
        table = pd.concat([table, wide[wide["age"] == label]], ignore_index=True)
    table = with_total(table, "sex", draw(st.sampled_from(["T", "Both sexes", "Persons"])))
    table = with_total(table, "region", draw(st.sampled_from(["Total", "All", "Whole country"])))
    for _ in range(draw(st.integers(0, 3))):
        column = draw(st.sampled_from(["sex", "region", "age"]))
        chosen = table[column] == draw(st.sampled_from(sorted(set(table[column]))))
        chosen &= rng.random(len(table)) < draw(st.sampled_from([0.3, 1]))
        table = (
            table.assign(count=table["count"].mask(chosen))
            if draw(st.booleans())
            else table[~chosen]
        )
        assume(len(table))
    table = table.assign(
        count=table["count"].mask(rng.random(len(table)) < draw(st.floats(0, 0.7)))
    )
    return people, table[rng.random(len(table)) >= draw(st.floats(0, 0.7))]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(damaged_tables())
def test_nobody_is_counted_twice(drawn):
    people, table = drawn
    assume(len(table))
    read = bd.read_table(table)
    if any("overlaps" in doubt for doubt in read.doubts):
        with pytest.raises(bd.InputError, match="overlaps"):
            bd.read_table(read, sum_over="age")
        return
    found = read.frame.dropna()
    starts, times_counted = people["age"].map(parse_age).str[0], np.zeros(len(people))
    for row in found.itertuples():
        lower, upper = parse_age(row.age) or (0, np.inf)
        covered = (starts >= lower) & (starts < upper)
        for column in ("sex", "region"):
            if (label := getattr(row, column)) in set(people[column]):
                covered &= people[column] == label
        assert row.count == people["count"][covered].sum()
        times_counted += covered
    assert times_counted.max() <= 1


def regions(*labels, counts, years=(2020, 2021, 2022)):
    table = crossed(time=years, region=labels)
    return table.assign(count=np.outer(1 + np.arange(len(years)), counts).ravel().astype(float))


@pytest.mark.parametrize("label", ["T", "All causes", "TOT", "Total, country"])
def test_one_cell_that_is_off_or_a_subset_leaves_a_total_a_total(label):
    table = regions(label, "a", "b", "c", counts=[6000, 2700, 2100, 1200])
    off = table.assign(count=table["count"].mask(table.index == 0, 600))
    subset = table[table["region"] != "c"]
    for damaged, doubt in ((off, "this total is 600"), (subset, "do not add up to it")):
        found = bd.read_table(damaged)
        assert label not in found.labels("region")
        assert len(found.doubts) == 1 and doubt in found.doubts[0]
    chosen = bd.read_table(table, where={"region": {"not": ["a", "b"]}})
    assert set(chosen.labels("region")) == {"c"}


def test_a_total_with_a_name_of_its_own_is_found_despite_damage():
    table = regions("Utopia", "a", "b", "c", counts=[6000, 2700, 2100, 1200])
    table["code"] = table["region"].map({"Utopia": 0, "a": 1, "b": 2, "c": 3})
    gap = table.assign(count=table["count"].mask(table.index == 1))
    off = table.assign(count=table["count"].mask(table.index == 1, 30))
    for damaged in (
        gap,
        off,
        table.drop(index=1),
        table.drop(index=8),
        table.drop(columns="region"),
    ):
        with pytest.raises(bd.InputError, match="is the sum of the others"):
            bd.read_table(damaged)
    table = table.drop(columns="code")
    subset = bd.read_table(table, where={"region": {"not": "c"}})
    assert set(subset.labels("region")) == {"a", "b"}
    assert len(bd.read_table(table, where={"region": ["Utopia", "a", "b", "c"]})) == 12
    with pytest.raises(bd.InputError, match="count people twice"):
        bd.read_table(table, values={"region": {"x": ["Utopia", "a"]}})


def test_a_label_that_may_be_a_total_and_is_none_gets_a_warning_that_can_be_answered():
    labels = ["All Saints", "b", "c"]
    for counts, rows in (([100, 3000, 2000], 9), ([9000, 3000, 2000], 6)):
        table = regions(*labels, counts=counts)
        found = bd.read_table(table)
        assert len(found) == rows and "`where`" in found.doubts[0]
        listed = bd.read_table(table, where={"region": labels})
        assert (len(listed), listed.doubts) == (9, ())
        assert (len(bd.read_table(listed)), bd.read_table(listed).doubts) == (9, ())
    assert not bd.read_table(with_total(table, "region", "Total")).doubts


def test_subtotals_below_their_parts():
    labels = ["a", "b", "North total", "c", "d", "South total", "Total"]
    found = bd.read_table(regions(*labels, counts=[1, 2, 3, 40, 50, 90, 93]))
    assert (set(found.labels("region")), found.doubts) == ({"a", "b", "c", "d"}, ())


def test_totals_marked_in_another_column_or_by_a_blank(read):
    content = (
        "Notes\tYear\tIntent\tIntent Code\tDeaths\tPopulation\n"
        "\t2001\ta\t1\t300\t9000\n\t2001\tb\t2\t200\t9000\nTotal\t2001\t\t\t500\t9000\n"
        "\t2002\ta\t1\t320\t9100\n\t2002\tb\t2\t280\t9100\nTotal\t2002\t\t\t600\t9100\n"
        "Total\t\t\t\t1100\t18100\n"
    )
    columns = {"time": "Year", "count": "Deaths"}
    for variant in (content, content.replace("Notes", "Kind")):
        table = read(variant, columns=columns)
        assert (table.counts().tolist(), table.doubts) == ([300, 200, 320, 280], ())
    table = read(
        content.replace("Total", ""),
        columns=columns,
        sum_over=["Intent", "Intent Code"],
        where={"time": [2001, 2002]},
        fill=[],
    )
    assert table.counts().tolist() == [500, 600]


def test_a_total_with_no_parts_is_not_lost_in_silence(read):
    table = read("time,sex,count\n2020,m,40\n2020,f,60\n2020,Total,100\n2021,Total,110\n")
    assert "row 5: this total is 110" in table.doubts[0]


def test_rounding_gives_one_note():
    exact = crossed(time=range(2000, 2020), age=range(60))
    exact["count"] = np.random.default_rng(0).integers(2000, 9000, len(exact))
    wide = [exact.assign(age=exact["age"] // n * n, n=n) for n in (5, 15)]
    wide = pd.concat(wide).groupby(["time", "age", "n"], as_index=False)["count"].sum()
    wide["age"] = wide["age"].astype(str) + "-" + (wide["age"] + wide.pop("n") - 1).astype(str)
    table = pd.concat([with_total(exact, "age", "Total"), wide], ignore_index=True)
    table["count"] = table["count"].round(-1)
    found = bd.read_table(table)
    assert (len(found), found.doubts) == (len(exact), ())
    assert sum("rounding" in note for note in found.notes) == 1
    table.loc[table["age"].isin(["0-4", "5-9", "15-29"]), "count"] += 500
    assert len(bd.read_table(table).doubts) == 1


@pytest.mark.parametrize("name", ["total", "T", "all"])
def test_a_state_that_the_model_names_is_no_total(name, tmp_path):
    states = bd.States(["none", "some", name], {"none": ["some", name], "some": [name]})
    flows = pd.DataFrame({"origin": ["none", "none", "some"], "to": ["some", name, name]})
    flows["count"] = [90, 90, 40]
    years = pd.DataFrame({"state": ["none", "some", name], "count": [5000, 800, 5800]})
    for table in (flows, bd.read_table(flows)):
        data = bd.Registration(flows=table, exposure=years, columns={"destination": "to"})
        with warnings.catch_warnings(action="error", category=bd.DataWarning):
            rates = bd.classical(states, data).rates()
        assert rates["rate"].tolist() == pytest.approx([0.018, 0.018, 0.05])


def test_a_level_that_the_model_names_is_no_total_but_the_same_word_elsewhere_is():
    years = crossed(sex=["f", "m"], loss=["partial", "Total"]).assign(count=[100, 200, 300, 400])
    years = with_total(years, "sex", "Total")
    data = {"d": bd.Registration(flows=years.assign(count=years["count"] / 10), exposure=years)}
    model = bd.Model(bd.Rates(DYING, {"worse": bd.Fixed(where={"loss": "total"})}), data)
    assert model.data["d"]._checked.people.sum() == 1000


OLD = '" ","89","90","91 and over","90 and over"\n1991,900,{},{},2000\n1992,950,700,1400,2100\n'


@pytest.mark.parametrize("parts", [("..", ".."), (600, ".."), ("..", 1400)])
def test_a_known_open_group_outlives_its_missing_parts(read, parts):
    table = read(OLD.format(*parts), rows="time", across="age")
    assert table.labels("age").tolist() == ["89", "90+", "89", "90", "91+"]
    assert table.counts().tolist() == [900, 2000, 950, 700, 1400]


def test_ages_that_overlap_cannot_be_added_up(read):
    content = "age,count\n0-4,9\n0,4\n5+,1\n"
    assert "overlaps" in read(content).doubts[0]
    with pytest.raises(bd.InputError, match="overlaps"):
        read(content, sum_over="age")
    assert read(content, sum_over="age", where={"age": {"not": 0}}).counts() == [10]


def oldest(counts, total=None, **options):
    """A country with every age from 90 to 99 and an open group, and one with these counts."""
    table = crossed(geo=["a", "b"], age=[*(f"Y{age}" for age in range(90, 100)), "Y_OPEN", "TOTAL"])
    table["count"] = [*[50] * 11, 550, *counts, total]
    table = bd.read_table(table[(table["age"] != "TOTAL") | bool(total)], **options)
    return table.labels("age")[-1], bool(table.doubts)


def test_a_missing_age_never_widens_the_open_group(read):
    one_gap, unused = [*[50] * 9, None, 70], [*[50] * 5, *[None] * 5, 70]
    assert oldest(one_gap) == ("100+", True)
    assert (
        oldest(one_gap, total=560)
        == oldest(one_gap, values={"age": {"Y_OPEN": "100+"}})
        == ("100+", False)
    )
    assert oldest([50] * 11, where={"age": {"not": 99}})[0] == oldest(unused, 900)[0] == "100+"
    # Here the total shows that the open group holds the ages that are left empty.
    assert oldest(one_gap, total=520) == ("99+", False)
    assert oldest(unused, total=320) == ("95+", False)
    assert oldest(unused) == ("95+", True)
    table = read("geo,age,count\na,84,1\na,85,2\na,Over 85,3\nb,84,4\nb,Over 85,6\n")
    assert table.labels("age")[-1] == "86+"


def districts(seed=0, most=5000, years=6):
    table = crossed(time=range(2000, 2000 + years), region=list("abcd"))
    return table.assign(count=np.random.default_rng(seed).integers(most // 10, most, len(table)))


def test_a_total_with_a_name_of_its_own_is_questioned_when_every_row_has_a_gap():
    table = with_total(districts(), "region", "Utopia")
    gaps = table["count"].mask(table.index.isin([6 + 4 * k + k % 4 for k in range(6)]))
    for damaged in (table.assign(count=gaps), table[gaps.notna()]):
        (doubt,) = bd.read_table(damaged).doubts
        assert '"Utopia" may be the sum of the others' in doubt
        assert not bd.read_table(damaged, where={"region": {"not": "Utopia"}}).doubts
        assert not bd.read_table(damaged, where={"region": ["Utopia", *"abcd"]}).doubts


@pytest.mark.parametrize("order", ["UNabScd", "abNcdSU", "UNSabcd"])
def test_subtotals_with_names_of_their_own_are_all_named(order):
    people = districts(years=8)
    wide = people.pivot(index="time", columns="region", values="count")
    wide = wide.assign(N=wide["a"] + wide["b"], S=wide["c"] + wide["d"], U=wide.sum(axis=1))
    table = wide[list(order)].melt(ignore_index=False, value_name="count").reset_index()
    gap = (table["region"] == "a") & (table["time"] == 2001)
    for damaged in (table, table[~gap]):
        (doubt,) = bd.read_table(damaged).doubts
        assert all(f'"{label}"' in doubt for label in "UNS")
    parts = bd.read_table(table, where={"region": {"not": "N"}})
    assert (parts.counts().sum(), parts.doubts) == (people["count"].sum(), ())
    assert not bd.read_table(table, where={"region": list(order)}).doubts


def test_regions_that_are_no_totals_are_not_questioned():
    rng = np.random.default_rng(0)
    table = crossed(time=range(2000, 2020), region=[f"r{k}" for k in range(60)])
    for mean in (0.5, 5, 500):
        table["count"] = rng.poisson(mean * np.tile(rng.lognormal(0, 1.5, 60), 20))
        assert not bd.read_table(table[table["count"] > 0]).doubts


def test_a_level_that_the_model_names_may_be_the_sum_of_the_others():
    years = with_total(districts(), "region", "Capital")
    data = {"d": bd.Registration(flows=years.assign(count=years["count"] // 10), exposure=years)}
    with pytest.raises(bd.InputError, match='"Capital" is the sum of the others'):
        bd.Model(bd.Rates(DYING, {"level": bd.Fixed()}), data)
    with pytest.raises(bd.InputError, match='"Capital" is the sum of the others'):
        bd.classical(DYING, data["d"])
    with warnings.catch_warnings(action="error", category=bd.DataWarning):
        model = bd.Model(bd.Rates(DYING, {"city": bd.Fixed(where={"region": "Capital"})}), data)
    assert model.data["d"]._checked.people.sum() == years["count"].sum()


@pytest.mark.parametrize("label", ["Ogółem", "Всего", "総数", "Overall", "Hela riket"])
def test_words_for_a_total_need_no_sum(label):
    table = pd.DataFrame({"sex": [label, "m", "f"], "count": [90, 40, None]})
    assert bd.read_table(table).labels("sex").tolist() == ["m", "f"]
