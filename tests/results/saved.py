"""Writes the files of a new format version: `python -m tests.results.saved FOLDER`.

Never run it over the folder of a released version. Those files stand for what users have saved.
"""

import json
import sys
from pathlib import Path

import bayesmoe as bm
from tests.books import FAMILIES, family_book, quietly

if __name__ == "__main__":
    folder, expected = Path(sys.argv[1]), {}
    folder.mkdir()
    for family, (model, _, response) in FAMILIES.items():
        data = family_book(family, 300)[1]
        fit = model.fit(data, seed=0)
        results = {family: quietly(fit.sample, 15, 100, 2, seed=0)}
        if family == "lrmoe":
            other = quietly(
                model.replace(gate="center(age)").fit(data, seed=0).sample, 15, 100, 2, seed=0
            )
            results |= {"fit": fit, "stack": bm.stack([results[family], other])}
        for name, result in results.items():
            result.save(folder / f"{name}.nc")
            expected[name] = {
                "response": response,
                "rows": data.head(3).to_dict("list"),
                "premiums": result.premium(data.head(3), response).to_dict("list"),
                "log_density": result.log_density(data.head(3)).tolist(),
            }
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
