"""Tables drawn at random, and saved in random ways, read as they were drawn."""

import csv
import io

import numpy as np

NAMES = ["fy", "Peak load", "E (GPa)", "t", "ε_u", "28 d", "Rp 0.2", "m"]
NOTES = ["", "", "ok", "cracked, at 3 mm", "see 4.2", '12" bar', "a;b", "late"]
TITLES = ["Tensile tests", "Report 17, page 2", "Date: 2024-03-01", "# exported by lab 4", ""]


def draw_columns(rng):
    """Each column's name, its cells, and its numbers if it has any."""
    n, columns = rng.integers(4, 25), []
    for name in rng.choice(NAMES, rng.integers(1, 4), replace=False):
        digits = rng.choice([0, 1, 2, 4])
        values = (10 ** rng.uniform(1, 4) * rng.lognormal(0, 0.2, n)).round(digits)
        values[1:][rng.random(n - 1) < rng.choice([0, 0.1])] = np.nan
        gap = rng.choice(["", "n/a"] if columns else ["n/a"])
        columns.append((name, [gap if np.isnan(x) else f"{x:.{digits}f}" for x in values], values))
    if rng.random() < 0.7:
        label = rng.choice(["{}", "S{}", "Pier {}", "2024-03-{:02}"])
        columns.insert(0, ("id", [label.format(i + 1) for i in range(n)], None))
    if rng.random() < 0.4:
        columns.append(("note", rng.choice(NOTES, n).tolist(), None))
    return columns


def draw_file(rng, columns):
    delimiter = rng.choice([*",;\t| "])
    mark = "," if delimiter in ";\t" and rng.random() < 0.5 else "."
    rows = [[name for name, _, _ in columns]]
    if rng.random() < 0.3:
        rows.append(["-" if values is None else "[MPa]" for _, _, values in columns])
    rows += zip(
        *([cell.replace(".", mark) for cell in cells] for _, cells, _ in columns), strict=True
    )
    text = io.StringIO()
    text.writelines(f"{title}\n" for title in rng.choice(TITLES, rng.integers(0, 3), False))
    # Right above a single column, a title cannot be told from a name over its unit.
    text.write("\n" * (len(columns) == 1))
    if delimiter == " ":
        side = rng.choice([*"<>"])
        text.writelines("".join(f"{cell:{side}20}" for cell in row) + "\n" for row in rows)
    else:
        csv.writer(text, delimiter=delimiter).writerows(rows)
    return text.getvalue() + rng.choice(["", "\nMeasured at room temperature\n"])


def faults(read, seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        columns = draw_columns(rng)
        text = draw_file(rng, columns)
        try:
            table = read(text)
        except ValueError as error:
            yield seed, str(error)
            continue
        for name, _, values in columns:
            if values is not None and not np.array_equal(table.get(name, []), values, True):
                yield seed, f"misread {name}: {list(table)} {table.said}"
                break


def test_a_drawn_file_gives_its_numbers(read):
    assert [*faults(read, range(150))] == []
