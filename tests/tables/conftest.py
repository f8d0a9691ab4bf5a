import warnings

import pytest

import jaxrel as rel


@pytest.fixture
def read(tmp_path):
    """Reads text, bytes or a workbook's rows; the warnings are in the table's ``said``."""

    def read(content, reader=rel.read_table, **options):
        path = tmp_path / "data"
        if isinstance(content, list):
            book = pytest.importorskip("openpyxl").Workbook()
            for row in content:
                book.active.append(row)
            book.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            table = reader(path, **options)
        table.said = " ".join(str(one.message).removeprefix(f"{path}: ") for one in said)
        return table

    return read
