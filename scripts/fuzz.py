"""Coverage-guided fuzzing: any input must give a result or a `MemgError`. It needs the package atheris.

python scripts/fuzz.py parser|model|table|series|observations [-max_total_time=60] [other libFuzzer flags]
"""

import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["memgdsl"]):
    from memgdsl import MemgError, api
    from memgdsl.data.decoding import read_source
    from memgdsl.syntax.formatter import formatted

MODELS = Path(__file__).resolve().parent.parent / "models"
READS = {
    "table": 'table d = read("input.csv")\nlet x[r in d] = r.size\nlet y[r in d] = r.kind',
    "series": 'time(horizon = 2 h, step = 30 min)\nseries d = read("input.csv", missing = "interpolate")\nlet x[t] = d.load[t]',
}
SEEDS = {
    "table": ["id,size [kW],kind\n1,2.5,a\n2,3,b\n", "sep=;\nTitle\nid;size (MW);kind\nx;1.234,5;a\n"],
    "series": [
        "time,load [kW]\n2024-03-15T00:00+01:00,1\n2024-03-15T01:00+01:00,2\n",
        "Date;From;To;load [kWh]\n27.10.2024;01:00;02:00;1,5\n27.10.2024;02:00;03:00;n/a\n27.10.2024;03:00;04:00;2\n",
        'MTU (CET/CEST),load\n"3/15/2024 12:00 AM - 3/15/2024 1:00 AM",1\n"3/15/2024 1:00 AM - 3/15/2024 2:00 AM",2\n',
    ],
    "observations": ["step,instruction [kW],weather.error\n1,100,0.05\n2,150,0.05\n", "instruction\n100\n"],
}


def main(target: str, folder: Path) -> None:
    corpus, model, data = folder / "corpus", folder / "model.memg", folder / "input.csv"
    corpus.mkdir()
    for number, seed in enumerate(
        SEEDS.get(target) or [file.read_text("utf-8") for file in (MODELS / "examples").glob("*.memg")]
    ):
        (corpus / str(number)).write_text(seed, "utf-8")
    for file in (MODELS / "examples").glob("*.csv"):
        shutil.copy(file, folder)
    model.write_text(READS.get(target, ""))
    result = api.load(MODELS / "starter.memg").solve(causal=True) if target == "observations" else None

    def one(content: bytes) -> None:
        (model if target in ("parser", "model") else data).write_bytes(content)
        with suppress(MemgError):
            if result is not None:
                result.dispatch(data)
            elif target == "parser":
                formatted(read_source(model))
            else:
                api.load(model)

    atheris.Setup([sys.argv[0], str(corpus), "-timeout=30", "-rss_limit_mb=8000", *sys.argv[2:]], one)
    atheris.Fuzz()


if __name__ == "__main__":
    if sys.argv[1:2] not in [[name] for name in ("parser", "model", *SEEDS)]:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1], Path(scratch))
