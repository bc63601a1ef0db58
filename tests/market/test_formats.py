import gzip
import io
import json
import sys
import zipfile

import pandas as pd
import pytest
import xlwt

import jaxstein as js
from jaxstein.market.cells import sources
from tests.market.test_inputs import BASE, DAY, INPUTS, assert_gives

PLAIN = pd.read_csv(INPUTS / "plain.csv")
SIDES = {name: PLAIN[PLAIN.type == name[0].upper()].drop(columns="type") for name in ("calls", "puts")}


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(files):
    def write(buffer):
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in files.items():
                archive.writestr(name, data)

    return written(write)


def workbook(buffer):
    with pd.ExcelWriter(buffer) as book:
        for name, frame in {"About": pd.DataFrame(["made up"]), **SIDES}.items():
            frame.to_excel(book, sheet_name=name.title(), index=False)


def old_workbook(buffer):
    sheet = (book := xlwt.Workbook()).add_sheet("Chain")
    for i, row in enumerate([PLAIN.columns, *PLAIN.to_numpy()]):
        for j, cell in enumerate(row):
            dated = i and j < 2
            sheet.write(
                i,
                j,
                pd.Timestamp(cell) if dated else cell,
                xlwt.easyxf(num_format_str="D-MMM-YY" if dated else "0.00"),
            )
    book.save(buffer)


def nested_by_keys():
    """As brokers send it: the side and the expiry are keys, and the underlying has prices of its own."""
    chain = {
        f"{name[:-1]}ExpDateMap": {
            "2024-06-03:91": {str(row["strike"]): [row] for row in frame.iloc[:, 2:].to_dict("records")}
        }
        for name, frame in SIDES.items()
    }
    return json.dumps({"date": "2024-03-04", "bid": 4979, "ask": 4981, **chain})


FILES = {
    "records": lambda: PLAIN.to_json(orient="records", indent=2),
    "fenced": lambda: f"# downloaded today\n```json\n{PLAIN.to_json(orient='records')}\n```\n",
    "lines": lambda: PLAIN.to_json(orient="records", lines=True),
    "columns": PLAIN.to_json,
    "split": lambda: PLAIN.to_json(orient="split"),
    "keys": nested_by_keys,
    "json in utf-16": lambda: PLAIN.to_json(orient="records").encode("utf-16"),
    "parquet": lambda: written(PLAIN.to_parquet),
    "feather": lambda: written(PLAIN.to_feather),
    "xls": lambda: written(old_workbook),
    "sheets by side": lambda: written(workbook),
    "zip by side": lambda: zipped(
        {f"{name}.csv": frame.to_csv(index=False) for name, frame in SIDES.items()}
    ),
    "json in gz in zip": lambda: zipped({"a.gz": gzip.compress(PLAIN.to_json().encode())}),
    "a redundant bad column": lambda: PLAIN.assign(quote_readtime="2024-03-0416:00").to_csv(index=False),
    "padded": lambda: PLAIN.to_csv(index=False) + "\0" * 9,
}


def saved(tmp_path, content):
    (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / "file"


@pytest.mark.parametrize("kind", FILES)
def test_a_format_is_told_by_its_content(kind, tmp_path):
    assert_gives(js.read_quotes(saved(tmp_path, FILES[kind]())).table, [BASE])


@pytest.mark.parametrize(
    "header", ["moneyness,spot,rate,0.9,1,1.1", "tenor,spot,rate,90,100,110", "tenor,spot,rate,90%,100%,110%"]
)
def test_a_grid_by_moneyness(header, tmp_path):
    table = js.read_quotes(saved(tmp_path, f"{header}\n3M,5000,0,0.25,0.2,0.18\n"), **DAY).table
    assert table.strike.tolist() == pytest.approx([4500, 5000, 5500]) and set(table.maturity) == {0.25}


def test_a_garbled_symbol_is_dropped_as_such(tmp_path):
    text = (INPUTS / "dot_symbols.csv").read_text().replace("240603P4600", "24??03P4600")
    assert js.read_quotes(saved(tmp_path, text)).drop_counts["unreadable symbol"] == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: gzip.compress(bytes(5 * 2**20)), "limit of 2 MiB"),
        (lambda: zipped({"a.csv": bytes(5 * 2**20)}), "limit of 2 MiB"),
        (lambda: zipped({name: gzip.compress(b"a" * (2**20 + 1)) for name in "ab"}), "limit of 2 MiB"),
        (lambda: written(pd.DataFrame({"strike": [1.0] * 10**6}).to_parquet), "limit of 2 MiB"),
        (lambda: gzip.compress(gzip.compress(gzip.compress(gzip.compress(b"a")))), "nested more than 3"),
        (lambda: "[" * 100_000, "nested more than 32|cut short"),
        (lambda: "[" * 50 + "]" * 50, "nested more than 32"),
        (lambda: PLAIN.to_json()[:-9], "cut short"),
        (lambda: gzip.compress(PLAIN.to_csv().encode())[:-9], "cut short"),
        (lambda: PLAIN.to_csv().replace("4700", "47\0", 1), "line 4 holds a NUL"),
    ],
)
def test_a_file_past_a_limit_or_damaged_is_refused(content, message, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 2 * 2**20)
    with pytest.raises(ValueError, match=message):
        js.read_quotes(saved(tmp_path, content()))


def test_without_pyarrow_the_extra_is_named(tmp_path, monkeypatch):
    path = saved(tmp_path, FILES["parquet"]())
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ValueError, match=r"\[parquet\]"):
        js.read_quotes(path)
