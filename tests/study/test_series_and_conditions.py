import pytest

from nbcal_dask.errors import InputError
from nbcal_dask.study.loading import load_study
from tests.studies import save_study

CONC = {"axis": "time", "at": {"start": 0, "stop": 0.4, "step": 0.1}, "unit": "mg/L"}


def load(folder, **blocks):
    study = {
        "parameters": {"k": {"dist": "uniform", "low": 0, "high": 1}},
        "simulator": {"kind": "python", "function": "model.py:f", "outputs": ["peak", "conc", "end"]},
        "outputs": {"conc": CONC, "peak": {"optional": True}},
        "sampling": {"n": 8},
    } | blocks
    return load_study(save_study(folder, study))


def calibration(**keys):
    return {"calibrations": {"main": {"data": {"file": "field.csv"}} | keys}}


def test_a_series_takes_a_column_for_each_point(tmp_path):
    study = load(tmp_path, conditions={"cases": [{"dose": 1, "wt": 2}, {"wt": 3, "dose": 1}]})
    columns = study.output_columns
    assert columns.labels == ["peak", "conc@0", "conc@0.1", "conc@0.2", "conc@0.3", "conc@0.4", "end"]
    assert columns.required.tolist() == [False, *[True] * 6]
    names = ["end", "conc@0.30", "conc@3e-1", "conc@0.35", "conc", "conc@x", "peak@1"]
    assert [columns.column(name) for name in names] == [6, 4, 4, None, None, None, None]
    assert study.input_names == ["k", "dose", "wt"]
    assert study.caption("conc@0.3").unit == "mg/L"


@pytest.mark.parametrize(("stop", "step", "count"), [(10, 3, 5), (9999, 1, 10_000), (0.7, 0.1, 8), (1, 5, 2)])
def test_stop_is_the_last_point(tmp_path, stop, step, count):
    study = load(tmp_path, outputs={"conc": {"axis": "t", "at": {"start": 0, "stop": stop, "step": step}}})
    points = study.output_columns["conc"].points
    assert (len(points), points[0], points[-1]) == (count, 0, stop)


def test_a_point_stands_for_a_scalar(tmp_path):
    load(tmp_path, **calibration(outputs=["conc@0.2"], events={"low": {"conc@0.40": [None, 1]}}))


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ({"outputs": {"conc": {"axis": "t"}}}, "outputs.conc: a series needs both"),
        ({"outputs": {"conc": {"axis": "t", "at": [1, 1]}}}, "rising order"),
        ({"outputs": {"conc": {"axis": "t", "at": {"start": 0, "stop": 1e4, "step": 1}}}}, "at most 10,000"),
        (
            {"outputs": {"conc": {"axis": "t", "at": {"start": 0, "stop": 1, "step": 1e-300}}}},
            "at most 10,000",
        ),
        ({"outputs": {"conc": {"axis": "run", "at": [1]}}}, "already uses the name 'run'"),
        ({"outputs": {"conc": {"axis": "k", "at": [1]}}}, "also a parameter"),
        ({"outputs": {"conc": CONC, "end": {"axis": "time", "at": [1]}}}, "conc has other points"),
        (calibration(events={"e": {"conc@0.25": [0, 1]}}), "Use conc@0.2 or conc@0.3"),
        (calibration(events={"e": {"conc": [0, 1]}}), "is a series"),
        ({"conditions": {}}, "either cases"),
        ({"conditions": {"cases": [{"a": 1}, {"b": 1}]}}, "case 2 gives b"),
        ({"conditions": {"cases": [{"a": 1}, {"a": 1.0}]}}, "same as case 1"),
        ({"conditions": {"cases": [{"a": a} for a in range(1001)]}}, "at most 1,000 cases"),
        ({"conditions": {"cases": {"file": "t.csv"}}}, "name each condition"),
        ({"conditions": {"ranges": {"k": [0, 1]}}}, "also a parameter"),
        ({"conditions": {"ranges": {"t": [1, 1]}}}, "conditions.ranges.t: .* not a range"),
    ],
)
def test_mistakes(tmp_path, blocks, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, **blocks)
