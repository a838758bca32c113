from nbcal_dask.field.reading import read_runs
from nbcal_dask.field.trials import read_trials
from nbcal_dask.study.table import TableSpec

WHERE = "study.yaml:9: calibrations.main.data"


def read_file(path, names=("y",), keep_missing=False, **options):
    spec = TableSpec(file=path.name, **options)
    if keep_missing:
        return read_runs(spec, path.parent, names, WHERE)
    return read_trials(spec, path.parent, WHERE, outputs=dict.fromkeys(names), required=True).complete()


def read(folder, content, names=("y",), **options):
    path = folder / "data.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_file(path, names, **options)
