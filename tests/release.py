"""Records what a release promises, in fixtures/VERSION: its names, and small things that it saved.

Run it once for each release, with that release's checkout as the working directory:

    PYTHONPATH=. python PATH/TO/tests/release.py

First add its new imports to `IMPORTS`, and its new kinds of model to `RUNS` and `READERS`.
The tests call `names` and `outputs` on the present code, and compare.
"""

import argparse
import dataclasses
import dis
import importlib
import inspect
import itertools
import json
import pickle
import pkgutil
import random
import re
import sys
from contextlib import chdir, suppress
from pathlib import Path
from unittest import mock

import click
import numpy as np
import torch
from click.testing import CliRunner

import tensorsg as sg
from tensorsg.cli import main
from tensorsg.cli.train import RECIPES
from tensorsg.cli.translate import TRANSLATORS
from tensorsg.data.conllu import read_annotated
from tensorsg.data.corpus import read_bitext
from tensorsg.data.links import read_links

FIXTURES = Path(__file__).resolve().parent / "fixtures"
ROOT = Path(sg.__file__).parents[1]

IMPORTS = {
    "cli.train": "RECIPES",
    "cli.translate": "TRANSLATORS",
    "data.batching": "length_batches",
    "data.classes": "induce_classes",
    "data.conllu": "Treebank read_annotated write_conllu",
    "data.corpus": "Bitext Text read_bitext read_text",
    "data.links": "Gold Links read_gold read_labelled read_links write_links",
    "data.metrics": "aer bleu paired_bootstrap",
    "data.symmetrization": "symmetrize",
    "data.text": "InputError",
    "decoding.arpa": "read_arpa write_arpa",
    "decoding.candidates": "Candidates",
    "decoding.decoder": "Decoder",
    "decoding.language_model": "LanguageModel kneser_ney",
    "decoding.lattice_formats": "read_plf read_search_graphs",
    "decoding.ngrams": "append_fragment append_word",
    "decoding.phrase_lattice": "PhraseLattice",
    "decoding.risk": "expected_risk",
    "decoding.translator": "Translator",
    "decoding.tuning": "TuningConfig tune",
    "grammar.cdec": "read_grammar write_grammar",
    "grammar.extraction": "extract_grammar",
    "grammar.forests": "parse parse_pairs",
    "grammar.moses": "read_phrase_table write_phrase_table",
    "grammar.parser": "Parser",
    "grammar.phrase_table": "extract_phrase_table",
    "grammar.phrases": "lexical_weights phrase_pairs",
    "grammar.rules": "Grammar Rule",
    "models.aligner": "Aligner",
    "models.aligner.synthetic": "generate",
    "models.bootstrap": "Biparser Config train",
    "models.bootstrap.schedule": "InductionConfig Iterations",
    "models.dmv": "DMV",
    "models.hiero": "SystemConfig assemble language_model_stage links_stage tuned",
    "models.phrase": "SystemConfig system_stages",
    "models.recipes": "TrainingData",
    "models.stages": "Stages",
    "models.training": "Hardware batch_loader gather_from_ranks is_main_process make_trainer "
    "sum_over_ranks",
    "models.udsgi": "Features Lexicon UDSGI",
}
"""What the manual, the recipes' pages and the notebooks import from inside the package."""

SCRIPTS = """benchmarks.__main__ recipes.aligner.evaluate recipes.aligner.fit_defaults
recipes.bootstrap.tables recipes.dmv.evaluate recipes.hiero.check_reference recipes.phrase.export
recipes.qpdg.draw recipes.qpdg.ranking recipes.sccm.evaluate recipes.udsgi.tables""".split()


def names():
    """Each public name, command, flag and setting, with what there is to say of its use."""
    found = {}
    modules = {f"tensorsg.{home}": given.split() for home, given in IMPORTS.items()}
    modules |= {x.__name__: x.__all__ for x in (sg, sg.ops, sg.plot, sg.semirings)}
    for home, exported in sorted(modules.items()):
        for name in exported:
            found |= _python(f"{home}.{name}", getattr(importlib.import_module(home), name))
    found |= _click("tensorsg", main)
    for recipe, (home, _) in RECIPES.items():
        found |= _settings(f"setting {recipe} ", importlib.import_module(home).Config())
    for script in SCRIPTS:
        name = script.replace(".", "/") + ".py"
        with mock.patch("sys.path", [*sys.path, str(ROOT / Path(name).parent)]):
            command = importlib.import_module(script).main
        found |= (_click if isinstance(command, click.Command) else _argparse)(name, command)
    suites = pkgutil.iter_modules(importlib.import_module("benchmarks.suites").__path__)
    return found | {f"benchmark {x.name}": "" for x in suites}


def _python(name, thing):
    found = {name: _signature(thing)}
    for base in reversed(thing.__mro__ if inspect.isclass(thing) else ()):
        if not base.__module__.startswith("tensorsg"):
            continue
        code = getattr(vars(base).get("__init__"), "__code__", None)
        stored = [x.argval for x in dis.get_instructions(code or "") if x.opname == "STORE_ATTR"]
        for member in sorted({*vars(base), *inspect.get_annotations(base), *stored}):
            if member[0] != "_" or member in ("__call__", "__getitem__", "__iter__", "__len__"):
                is_bound = inspect.isfunction(inspect.getattr_static(base, member, None))
                use, key = _signature(getattr(base, member, None), is_bound), f"{name}.{member}"
                only_forwards = use.startswith("(*args") and key in found
                found[key] = found[key] if only_forwards else use
    if hasattr(thing, "_fields"):
        found[f"{name}._fields"] = " ".join(thing._fields)
    return found


def _signature(thing, is_bound=False):
    """Without annotations, and with `...` for each default."""
    try:
        parameters = list(inspect.signature(thing).parameters.values())[is_bound:]
    except (TypeError, ValueError):
        return ""
    bare = [
        x.replace(annotation=x.empty, default=x.empty if x.default is x.empty else ...)
        for x in parameters
    ]
    return str(inspect.Signature(bare)).replace("=Ellipsis", "=...")


def _settings(prefix, config):
    found = {}
    for name, value in vars(config).items():
        is_section = dataclasses.is_dataclass(value)
        found |= _settings(f"{prefix}{name}.", value) if is_section else {prefix + name: ""}
    return found


def _usage(name, parameters):
    """From each parameter's flags, least and most values, whether it must be given and may be
    repeated, and choices. Positional arguments are counted together."""
    found, least, most = {}, 0, 0
    for flags, fewest, limit, required, repeats, choices in parameters:
        offered = f"; one of {' '.join(choices)}" if choices else ""
        if not flags:
            found |= {f"{name} ARGUMENT{least + 1}": offered[2:]} if choices else {}
            least, most = least + fewest * required, most + limit
        for flag in flags:
            marks = "; required" * required + "; repeats" * repeats
            found[f"{name} {flag}"] = f"takes {fewest} to {limit}{marks}{offered}"
    return {name: f"takes {least} to {most}"} | found


def _click(name, command):
    context, parameters = click.Context(command, **command.context_settings), []
    for x in command.get_params(context):
        flags = [*x.opts, *x.secondary_opts] if isinstance(x, click.Option) else []
        count = 0 if flags and x.is_flag else x.nargs
        counts = (1, np.inf) if count < 0 else (count, count)
        if flags and " | " in (x.metavar or ""):  # the command parses these forms itself
            forms = [len(form.split()) for form in x.metavar.split(" | ")]
            counts = min(forms), max(forms)
        parameters.append((flags, *counts, x.required, x.multiple, getattr(x.type, "choices", ())))
    found = _usage(name, parameters)
    for part in command.list_commands(context) if isinstance(command, click.Group) else ():
        found |= _click(f"{name} {part}", command.get_command(context, part))
    return found


def _argparse(name, function):
    stop = mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True)
    with stop as parse, suppress(SystemExit):
        parse.side_effect = SystemExit
        function()
    parameters = []
    for x in parse.call_args.args[0]._actions:
        counts = {None: (1, 1), "?": (0, 1), "*": (0, np.inf), "+": (1, np.inf)}.get(x.nargs)
        counts = counts or (x.nargs, x.nargs)
        parameters.append((x.option_strings, *counts, x.required, False, x.choices))
    return _usage(name, parameters)


TUNED = "language_model: {order: 3}\ntuning: {rounds: 1, k_best: 10}\n"
RUNS = {
    "aligner": "",
    "aligner-fast": "--fast",
    "aligner-supervised": "--supervised ../text/gold.tsv",
    "hiero": TUNED + "extraction: {max_length: 4}\nfast_alignment: true",
    "em-scfg": TUNED + "extraction: {max_length: 4}\nem: {iterations: 2, memory_mb: 0}",
    "bootstrap": TUNED + "schedule: fstg_c_s2_ltg_itg",
    "phrase": TUNED,
    "udsgi": TUNED + "retuning_rounds: 1",
    "sccm": TUNED + "model: {classes: 4}\nsampler: {sweeps: 6}\nfast_alignment: true",
    "qpdg": TUNED + "classes: 4\nparse_source: true\nparser: {classes: 4, iterations: 3}\n"
    "fine_weights: {RootRoot: 0.05, LeftSwap: 0.02}\nfine_tuning: {rounds: 0}",
    "dmv": "classes: 4\niterations: 3",
}
"""The flags of `tensorsg align`, and the settings of each recipe."""


def run(*arguments, **options):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)
    assert result.exit_code == 0, result.output
    return result


def train(folder):
    """Run the command that a folder records, in that folder."""
    with chdir(folder):
        return run(*Path("command.txt").read_text().split())


def _example(chance):
    """A pair and its links. The source has its verb last, and adjectives after their nouns."""
    subject, rest = (
        chance.sample(["old", "red"], chance.randrange(2))
        + chance.choices(["cat", "dog", "fish", "bird"], [4, 3, 2, 1])
        for _ in range(2)
    )
    target, verb = [*subject, chance.choice(["sees", "feeds", "likes"]), *rest, "."], len(subject)
    order = [*range(verb)[::-1], *range(len(target) - 2, verb - 1, -1), len(target) - 1]
    links = " ".join(f"{i}-{p}" for i, p in enumerate(order))
    return " ".join(target[p][::-1].upper() for p in order), " ".join(target), links


def _write(path, lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{line}\n" for line in lines))


def write_text(home):
    chance = random.Random(0)
    for name, size in {"train": 8, "dev": 4}.items():
        rows = [_example(chance) for _ in range(size)]
        for column, suffix in enumerate(["src", "tgt", "links"][: 2 + (name == "train")]):
            _write(home / f"text/{name}.{suffix}", (row[column] for row in rows))
    _write(home / "text/gold.tsv", map("\t".join, rows))


def write_model(folder):
    name, text = folder.name, "../text/train.src ../text/train.tgt"
    command = f"align {text} --save . {RUNS[name]}"
    if name in RECIPES:
        _write(folder / "config.yaml", [RUNS[name].strip()])
        command = f"train {name} --train {text} -o . --config config.yaml"
        if name != "em-scfg":  # which, tuned on so little, would save its baseline
            command += " --dev ../text/dev.src ../text/dev.tgt"
        command += " --links ../text/train.links" * (name in ("em-scfg", "phrase", "qpdg"))
    _write(folder / "command.txt", [f"{command.strip()} --accelerator cpu"])
    seen, new = _example(random.Random(0)), _example(random.Random(5))
    unknown = "TAC DLO UME SDEEF .", "old cat feeds emu ."
    _write(folder / "pairs.txt", (" ||| ".join(x[:2]) for x in (seen, new, unknown)))
    train(folder)


def write_pickles(folder):
    torch.manual_seed(0)
    new, lengths = torch.randn, {"src_lengths": [3, 2], "tgt_lengths": [2, 2]}
    forests = [([0, 0, 1, 2, 2], [[], [], [0], [0, 1], [1, 0, 0]], 2), ([0, 1], [[], [0, 0]], 1)]
    graph = sg.Hypergraph.batch(forests)
    lattice = sg.Lattice.from_edges([[(0, 1), (0, 2), (1, 2), (2, 3)], [(0, 1), (1, 2)]])
    terminals, start, mask = new(2, 4, 3, 2, 2, 2), new(2), torch.rand(2, 4, 4, 3, 3) < 0.9
    things = {
        "ITGAlignment": sg.ITGAlignment(new(2, 3, 2), orientation=new(2), mask=mask, **lengths),
        "ITG": sg.ITG(terminals, new(2, 2, 2, 2), start, **lengths),
        "BispanTree": sg.BispanTree(new(2, 4, 4, 3, 3), **lengths),
        "LTG": sg.LTG(terminals, new(4, 2, 2, 2), new(2), start, **lengths),
        "FSTG": sg.FSTG(terminals, new(2, 2, 2), new(2), start, **lengths),
        "Forest": sg.Forest(graph, new(2, 5)),
        "LatticePaths": lattice.paths(new(2, 4)),
        "LatticeDependency": sg.LatticeDependency(lattice, new(2, 4, 4), new(2, 4)),
        "Hypergraph": graph,
        "Lattice": lattice,
    }
    alignment = things["ITGAlignment"]
    things |= {"marginals": alignment.marginals(), "Tree": alignment.argmax_trees()[0]}
    for name, thing in things.items():
        (folder / name).mkdir(parents=True)
        (folder / name / "object.pickle").write_bytes(pickle.dumps(thing))


def _udsgi(folder, epochs, checkpoint=None):
    from tensorsg.models.training import Hardware, make_trainer
    from tensorsg.models.udsgi import UDSGI, Lexicon

    class Width(torch.nn.Linear):
        def forward(self, edges):
            return super().forward(torch.tensor(edges.j - edges.i)[:, None].float()).tanh()[:, 0]

    text = folder.parent / "text"
    bitext = read_bitext([text / "train.src", text / "train.tgt"])
    torch.manual_seed(epochs)
    lexicon = Lexicon.from_links(bitext, read_links(text / "train.links"))
    module = UDSGI(bitext, lexicon, scorer=Width(1, 1))
    trainer = make_trainer(
        Hardware("cpu"), epochs, progress=False, reload_dataloaders_every_n_epochs=1
    )
    trainer.fit(module, ckpt_path=checkpoint)
    return trainer, module


def _resumed(path):
    module = _udsgi(path.parent, 2, path)[1]
    return {"history": module.history, "scorer": list(module.scorer.parameters())}


def _unpickled(path):
    thing = pickle.loads(path.read_bytes())
    if isinstance(thing, sg.Hypergraph):
        thing = sg.Forest(thing, torch.arange(thing.heads.numel()).view_as(thing.heads).sin())
    elif isinstance(thing, sg.Lattice):
        thing = thing.paths(torch.arange(thing.ends.numel()).view_as(thing.ends).sin())
    elif isinstance(thing, sg.Tree):
        return {"tree": thing.format("abc", "xy"), "links": thing.links()}
    elif isinstance(thing, tuple):
        return thing._asdict()
    found = {"log Z": thing.log_partition(), "marginals": thing.marginals()._asdict()}
    found["log_prob"] = thing.log_prob(thing.argmax())
    if isinstance(thing, sg.Forest):  # the same edges in another order make a tie
        scores, edges = thing.topk_edges(3)
        found |= {"best scores": scores, "best edges": [list(map(sorted, x)) for x in edges]}
    return found


def _aligner(model, pairs):
    found = sg.Aligner.load(model).analyse(read_bitext([pairs]))
    command = "align", "--model", model, pairs
    return {
        "analyse": [[x.links, x.posteriors, x.score] for x in found],
        "align": run(*command).stdout.splitlines(),
        "align --fast": run(*command, "--fast").stdout.splitlines(),
        "align --format json": [
            json.loads(x)["tree"] for x in run(*command, "--format=json").stdout.splitlines()
        ],
    }


def _translator(model, pairs):
    sentences = [x.split("|||")[0].split() for x in pairs.read_text().splitlines()]
    system = importlib.import_module(TRANSLATORS[kind_of(model)]).Translator.load(model)
    text = "".join(" ".join(x) + "\n" for x in sentences)
    lines = run("translate", "--model", model, "--k-best", 3, input=text).stdout.splitlines()
    rows = [line.split(" ||| ") for line in lines]
    return {
        "translate": run("translate", "--model", model, input=text).stdout.splitlines(),
        "translate --k-best": [[number, words, float(score)] for number, words, _, score in rows],
        "Translator": [
            [" ".join(x.words), x.score, x.features]
            for x in itertools.chain(*system.translate(sentences, 2))
        ],
    }


def _links(system, model, pairs):
    found = {"align_corpus": system.align_corpus(read_bitext([pairs])).to_lists()}
    if kind_of(model.parent):  # the command wants the recipe's whole folder
        found["align"] = run("align", "--model", model.parent, pairs).stdout.splitlines()
    return found


def _biparser(model, pairs):
    system = importlib.import_module("tensorsg.models.bootstrap").Biparser.load(model.parent)
    found = {"log_probabilities": system.log_probabilities(read_bitext([pairs]))}
    return found | _links(system, model, pairs)


def _sccm(model, pairs):
    system = importlib.import_module("tensorsg.models.sccm").SCCM.load(model.parent)
    return _links(system, model, pairs)


def _dmv(model, pairs):
    tagged = pairs.with_name(f"{model.name}-tags.conllu")
    text = read_annotated(tagged) if tagged.exists() else getattr(read_bitext([pairs]), model.name)
    return {
        "heads": importlib.import_module("tensorsg.models.dmv").DMV.load(model).parse(text).heads
    }


READERS = {"aligner": _aligner, "bootstrap": _biparser, "sccm": _sccm, "dmv": _dmv}
READERS |= dict.fromkeys(TRANSLATORS, _translator)
"""For each kind of model, what it makes of a file of pairs. Stages are tested by resuming."""


def kind_of(model):
    manifest = model / "tensorsg.json"
    return json.loads(manifest.read_text())["kind"] if manifest.exists() else None


def outputs(folder):
    """What the code makes of each saved thing in a folder, as JSON holds it."""
    found = {x.name: _unpickled(x) for x in folder.glob("*.pickle")}
    found |= {x.name: _resumed(x) for x in folder.glob("*.ckpt")}
    for manifest in sorted(folder.rglob("tensorsg.json")):
        model, place = manifest.parent, manifest.relative_to(folder)
        if "stages" not in place.parts:
            found[place.as_posix()] = READERS[kind_of(model)](model, folder / "pairs.txt")
    text = json.dumps(found, default=lambda x: x.tolist())
    return json.loads(text, parse_float=lambda x: round(float(x), 6))


def write_outputs(folder):
    """With a line for each result."""
    text = json.dumps(outputs(folder), indent=1)
    _write(folder / "outputs.json", [re.sub(r"\n {3,}|\n  (?=[]}])", "", text)])


def record(home):
    home.mkdir()
    _write(home / "names.txt", (f"{k}: {x}" if x else k for k, x in names().items()))
    write_text(home)
    for name in RUNS:
        write_model(home / name)
    write_pickles(home / "pickles")
    _udsgi(home / "checkpoint", 1)[0].save_checkpoint(home / "checkpoint/udsgi.ckpt")
    for folder in [*(home / x for x in [*RUNS, "checkpoint"]), *(home / "pickles").iterdir()]:
        write_outputs(folder)


if __name__ == "__main__":
    record(FIXTURES / sg.__version__)
