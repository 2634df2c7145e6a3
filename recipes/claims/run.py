"""Test the papers' claims under one protocol. README.md describes it.

It runs the comparisons that results.jsonl lacks, in order, and rewrites the tables in README.md.
Run it again to resume. Several runs may share WORK if each has its own --only.
"""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np

from recipes.claims import plan
from recipes.claims.experiment import Experiment, SharedStages, rounded
from recipes.sccm import evaluate
from tensorsg.data.text import InputError

HERE = Path(__file__).parent
Key = tuple[str, str]
"""A corpus and a row."""


def planned() -> list[Key]:
    return [*(x[:2] for x in plan.PLAN), *((plan.XL_WA, x) for x in plan.ALIGNMENT_ROWS)]


def compare_links(row: str, data: Path, work: Path) -> dict[str, Any]:
    """Mean AER over the languages, for each of three chains."""
    chains, name, baseline = plan.ALIGNMENT_ROWS[row]
    languages = [evaluate.Language(data / x, work / x) for x in evaluate.LANGUAGES]
    found = {x: evaluate.row_scores(languages, chains, x, seeds=3) for x in ("dev", "test")}

    def side(name: str, links: str) -> dict[str, Any]:
        errors = {k: np.mean([*map(evaluate.error, x[links])], 0) for k, x in found.items()}
        return {"name": name} | {k: rounded(x) for k, x in errors.items()}

    result = {"system": side(name, "SCCM"), "baseline": side(baseline, baseline)}
    return result | {"gain": rounded(evaluate.gain(found["test"]["SCCM"], found["test"][baseline]))}


def compare(key: Key, data: Path, work: Path) -> dict[str, Any]:
    if key[0] == plan.XL_WA:
        return compare_links(key[1], data / "xl-wa", work / "xl-wa")
    corpus = plan.CORPORA[key[0]]
    experiment = Experiment(corpus, data / corpus.folder, SharedStages(work), plan.systems())
    return experiment.compare(next(x for x in plan.PLAN if x[:2] == key))


def finished(path: Path) -> dict[Key, dict[str, Any]]:
    lines = path.read_text("utf-8").splitlines() if path.exists() else []
    return {(x["corpus"], x["row"]): x for x in map(json.loads, lines)}


def tables(results: dict[Key, dict[str, Any]]) -> str:
    """The finished comparisons, the choices behind them, and what is left."""

    def table(header: str, rows: Sequence[Sequence[str]]) -> str:
        lines = [f"| {header} |", "|---" * (header.count("|") + 1) + "|"]
        return "\n".join([*lines, *(f"| {' | '.join(row)} |" for row in rows)])

    def score(runs: list[float]) -> str:
        return f"{np.mean(runs):.2f}" + (f"±{np.std(runs, ddof=1):.2f}" if np.ptp(runs) else "")

    scores, choices, left = [], [], {}
    for key in sorted(planned(), key=lambda x: x[1].split(",")[0]):
        if (found := results.get(key)) is None:
            left.setdefault(key[0], []).append(key[1])
            continue
        sides = [found[x] for x in ("system", "baseline") if x in found]
        cells = [" / ".join(score(x[part]) for x in sides) for part in ("dev", "test")]
        interval = "{:+.2f} [{:+.2f}, {:+.2f}]".format(*found["gain"]) if "gain" in found else ""
        scores.append([key[1], key[0], *cells, interval])
        if len(found.get("tried", ())) > 1:
            tried = "; ".join(f"{name}: {x:.2f}" for name, x in found["tried"].items())
            choices.append([key[1], key[0], tried])
    parts = [
        table("row | corpus | dev, system / baseline | test | difference on test", scores),
        table("row | corpus | dev BLEU of each candidate, at the first seed", choices),
        *(f"Not yet run on {corpus}: {'; '.join(rows)}." for corpus, rows in left.items()),
    ]
    return "\n\n".join(parts)


def with_tables(page: str, results: Path) -> str:
    """README.md's text, with what stands between its two markers made anew."""
    between = r"(?s)(?<=<!-- tables -->\n).*(?=\n<!-- end -->)"
    return re.sub(between, lambda _: tables(finished(results)), page)


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--work", type=click.Path(file_okay=False, path_type=Path), help="Keeps the stages.")
@click.option("--only", default="", metavar="REGEX", help="Matched against 'CORPUS: ROW'.")
def main(data: Path | None, work: Path | None, only: str) -> None:
    if (data is None) != (work is None):
        raise click.UsageError("give both --data and --work, or neither to rewrite the tables")
    results, page = HERE / "results.jsonl", HERE / "README.md"
    wanted = [x for x in planned() if re.search(only, ": ".join(x))]
    if not wanted:
        raise click.UsageError(f"no comparison matches {only!r}")
    for key in wanted if data else ():
        if key not in finished(results):
            try:
                line = json.dumps({"corpus": key[0], "row": key[1]} | compare(key, data, work))
            except InputError as error:
                raise click.ClickException(str(error)) from None
            with results.open("a", encoding="utf-8") as file:
                file.write(line + "\n")
    page.write_text(with_tables(page.read_text("utf-8"), results), "utf-8")


if __name__ == "__main__":
    main()
