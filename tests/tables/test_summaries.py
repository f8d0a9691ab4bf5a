import numpy as np
import pytest

FY = np.array([355.1, 361.2, 349.3, 372.4, 358.5, 366.0, 352.7, 363.9, 357.2, 360.4, 347.8, 368.1])
NAMES = "Aare Birs Doubs Emme Glatt Inn Limmat Reuss Rhone Saane Thur Ticino"
LABELS = {
    "series": [f"S{i}" for i in range(12)],
    "counted": [str(i) for i in range(1, 13)],
    "names": NAMES.split(),
}


def lines(labels, values=FY):
    return "".join(f"{label},{value}\n" for label, value in zip(labels, values, strict=True))


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize(
    "below",
    [
        "Mittelwert,359.4",
        "Mean,359.4\nStDev,7.5",
        ",4312.6",
        "平均,359.38\nσ,7.16\nV,2.1%\nn,12",
        "\nStatistics,\nLow,347.8\nHigh,372.4\nMiddle,359.45",
        "m,359.4\ns,7.5\nf_k (5 %),345.4",
    ],
)
def test_statistics_are_known_by_their_values(read, labels, below):
    table = read(f"id,fy\n{lines(LABELS[labels])}{below}\n")
    np.testing.assert_array_equal(table["fy"], FY)
    assert "as statistics" in table.said and table.rows == [*range(2, 14)]


def test_statistics_without_labels_in_a_sheet_between_groups_and_above(read):
    bare = [["fy"], *([value] for value in FY), [FY.mean()], [FY.std(ddof=1)]]
    groups = [
        f"{lines(LABELS['series'][part], FY[part])}Ø,{FY[part].mean():.1f}\n"
        for part in (slice(6), slice(6, 12))
    ]
    forms = [
        bare,
        "fy\n" + "\n".join(map(str, FY)) + "\n359.4\n7.5\n",
        "id,fy\n" + "".join(groups),
        "id,fy\nAverage,359.4\n" + lines(LABELS["series"]),
        "id fy\n" + lines(LABELS["series"]).replace(",", " ") + "Mean 359.4\nStd dev 7.5\n",
    ]
    for form in forms:
        np.testing.assert_array_equal(read(form)["fy"], FY)


def test_a_specimen_that_equals_the_mean_stays(read):
    for label in ("series", "counted"):
        table = read(f"id,fy\n{lines(LABELS[label])}{'S12' if label == 'series' else 13},359.4\n")
        assert len(table["fy"]) == 13 and not table.said
    bare = "fy\n" + "\n".join(map(str, FY)) + "\n359.4\n"
    assert len(read(bare)["fy"]) == 13 and "the mean of the rows above" in read(bare).said
    assert len(read(bare, footer=1)["fy"]) == 12 and not read(bare, footer=0).said


def test_a_specimen_that_equals_the_median_stays_above_a_summary(read):
    x = [340, 372, 351, 366, 355, 361, 358, 358]
    assert read("x\n" + "\n".join(map(str, x)) + "\n357.6\n")["x"].tolist() == x


def test_a_stranger_that_is_no_statistic_is_kept_and_named(read):
    table = read(f"id,fy\n{lines(LABELS['series'])}Maxwell,351.3\n")
    assert table["fy"][-1] == 351.3 and "row 14" in table.said and "footer=1" in table.said


def test_drawn_samples_keep_their_last_rows(read):
    rng, lost = np.random.default_rng(0), 0
    for _ in range(150):
        x = rng.gamma(rng.uniform(2, 200), 3, rng.integers(5, 30)).round(rng.integers(-1, 2))
        lost += len(read("x\n" + "\n".join(f"{value:g}" for value in x))["x"]) < len(x)
    # At the intended rate of 1e-3, three losses have a chance of 5e-4.
    assert lost < 3
