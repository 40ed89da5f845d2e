"""JSON Schemas for editors. Run this module to rewrite the shipped ones."""

import json
from pathlib import Path

from ._bench import Bench
from ._experiment import Experiment
from ._shipped import shipped_folder


def schemas() -> dict[Path, str]:
    """Return each shipped schema's path, and the text that belongs in it."""
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return {
        path: json.dumps(dialect | model.model_json_schema(), indent=2) + "\n"
        for path, model in (
            (shipped_folder("devices") / "bench.schema.json", Bench),
            (shipped_folder("plans") / "experiment.schema.json", Experiment),
        )
    }


if __name__ == "__main__":
    for path, text in schemas().items():
        path.write_text(text, encoding="utf-8", newline="\n")
